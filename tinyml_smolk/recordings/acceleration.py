"""Puts a recording's acceleration into g, telling its unit from gravity."""

import dataclasses

import numpy as np

from tinyml_smolk.recordings.recording import Recording

_MOST_IN_G = 2.0  # gravity that reads less than this is in g already, or has been removed


def units_per_g(axes: np.ndarray, rate_hz: float) -> float:
    """Returns what three axes `(3, time)` read for 1 g: about 9.8 in m/s², more in counts, and exactly 1 in g."""
    second = max(1, min(round(rate_hz), axes.shape[1]))
    means = axes[:, : axes.shape[1] // second * second].reshape(3, -1, second).mean(-1)
    sizes = np.linalg.norm(means, axis=0)
    sizes = sizes[np.isfinite(sizes)]
    gravity = float(np.median(sizes)) if len(sizes) else 0.0
    return gravity if gravity > _MOST_IN_G else 1.0


def in_g(recording: Recording) -> Recording:
    """Rescales the three axes that follow the pulse. The result's `notes` say only what was done here."""
    gravity = units_per_g(recording.samples[1:], recording.rate_hz)
    if gravity == 1:
        return dataclasses.replace(recording, notes=())
    samples = np.vstack([recording.samples[:1], recording.samples[1:] / gravity])
    said = f"The acceleration of {recording.name} is not in g: gravity reads {gravity:.4g}, so it is divided by that."
    return dataclasses.replace(recording, samples=samples, notes=(said,))
