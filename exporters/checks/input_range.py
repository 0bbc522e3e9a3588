"""Measures how much of a model's input lies outside the range that it was calibrated on."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from exporters.bundle import INTEGER_TYPES, Manifest, Precision
from tinyml_smolk.datasets.synthetic.random_values import RANDOM
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.signal.preparation import model_inputs

# Any new signal passes the calibration data's extremes now and then.
_USUAL_SHARE = 0.01
_HALF_A_LEVEL = 0.5 / 255  # of the range; int8 rounds such a value into it
_BATCH = 64


def calibrated_range(data: Windows, prepared: np.ndarray, precision: Precision) -> list[float] | None:
    """Gives the manifest's `input_range`. Synthetic signals say nothing of what a float model was made for."""
    if data.synthetic and precision not in INTEGER_TYPES:
        return None
    return [float(prepared.min()), float(prepared.max())]


def check_signal_range(manifest: Manifest, name: str, signals: Iterable[np.ndarray]) -> float | None:
    """Does what `check_input_range` does, for conditioned signals `(channels, time)` of any length."""
    stacks = (stack for signal in signals for stack in _signal_windows(signal, manifest.spec.window))
    return check_input_range(manifest, name, stacks)


def _signal_windows(signal: np.ndarray, window: int) -> Iterator[np.ndarray]:
    """Cuts a conditioned signal `(channels, time)` into stacks of windows. The last ends with the signal."""
    count, rest = divmod(signal.shape[-1], window)
    yield signal[:, : count * window].reshape(len(signal), count, window).swapaxes(0, 1)
    if rest:
        yield signal[None, :, -window:]


def check_input_range(manifest: Manifest, name: str, stacks: Iterable[np.ndarray]) -> float | None:
    """Gives the share of input values outside the range, and warns if it is large. None if no range is known.

    Each of `stacks` holds conditioned windows. A bundle that records no range may have one in its int8 input's scale.
    """
    known = manifest.details.get("input_range") or manifest.inputs[0].span
    if known is None or name == RANDOM or manifest.spec.kind.tracks_rate:  # motion spectra never leave 0..1
        return None
    low, high = known
    margin = _HALF_A_LEVEL * (high - low)
    outside, total, least, most = 0, 0, np.inf, -np.inf
    for windows in stacks:
        for start in range(0, len(windows), _BATCH):
            values = model_inputs(windows[start : start + _BATCH], manifest.spec)[0]
            outside += int(np.count_nonzero((values < low - margin) | (values > high + margin)))
            total += values.size
            least, most = min(least, float(values.min())), max(most, float(values.max()))
    if not total:
        return None
    share = outside / total
    if share > _USUAL_SHARE:
        warnings.warn(
            f"{share:.1%} of the samples of {name} lie outside the range that the model was calibrated on: its input "
            f"runs from {least:.4g} to {most:.4g}, and that range from {low:.4g} to {high:.4g}. Results may be wrong. "
            "Check the signal's units and scaling, or export with --calibrate on signals like these.",
            SmolkWarning,
            stacklevel=3,
        )
    return share
