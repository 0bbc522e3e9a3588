"""Folders of labelled PPG windows as the SMoLK authors publish them, some filtered and some not."""

import dataclasses
from pathlib import Path

import numpy as np
import scipy

from tinyml_smolk.datasets import arrays
from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal.conditioning import condition
from tinyml_smolk.spec import SignalSpec

PUBLISHED = SignalSpec("segmentation", rate_hz=64.0, window=1920)
# TROIKA's median raw window has 6% of its power far outside 0.9-5 Hz, and under 0.01% once it is filtered.
_MOST_STRAY_POWER = 0.004
_EXAMINED_WINDOWS = 128


@dataclasses.dataclass(frozen=True)
class WindowFolder:
    stored: Windows  # the windows as the files hold them, before any filter
    rate_hz: float
    filtered: bool

    def front_end(self, spec: SignalSpec) -> SignalSpec:
        """`spec` without the steps that these windows have been through."""
        return dataclasses.replace(spec, band_hz=None) if self.filtered else spec

    def windows(self, spec: SignalSpec) -> Windows:
        """Ready for the model. Stored windows that are longer than its own are cut up."""
        signals = condition(self.stored.signals, self.rate_hz, self.front_end(spec))
        picks = np.arange(signals.shape[-1] // spec.window * spec.window)
        labels = np.asarray(self.stored.labels)[:, (picks * self.rate_hz / spec.rate_hz).astype(int)]
        cuts = signals[..., picks].reshape(*signals.shape[:2], -1, spec.window).swapaxes(1, 2)
        return Windows(self.stored.name, cuts.reshape(-1, *cuts.shape[2:]), labels.reshape(-1, spec.window))

    def recordings(self, spec: SignalSpec) -> list[LabelledRecording]:
        """Each window as a short recording."""
        pairs = zip(self.stored.signals.astype(np.float64), np.asarray(self.stored.labels, np.int8), strict=True)
        return [
            LabelledRecording(Recording(str(index), samples, self.rate_hz, spec.channels), mask)
            for index, (samples, mask) in enumerate(pairs)
        ]


def open_window_folder(
    folder: Path,
    name: str,
    spec: SignalSpec,
    *,
    limit: int | None = None,
    filtered: bool | None = None,
    invert: bool = False,
) -> WindowFolder:
    """The windows have the model's own length and rate, or the published 30 s at 64 Hz."""
    if not spec.kind.marks_artifacts:
        raise InputError(
            f"{name} holds PPG with artifact masks, and this model is a {spec.kind.model_noun}.",
            "Give a recording, a .npy of windows, or ECG records.",
        )
    published = spec.window != PUBLISHED.window == arrays.window_length(folder) and spec.seconds <= PUBLISHED.seconds
    layout = dataclasses.replace(PUBLISHED, channels=spec.channels) if published else spec
    if filtered is None:
        # The same windows decide whatever the limit is.
        examined = arrays.load_window_folder(folder, name, layout, _EXAMINED_WINDOWS).signals
        filtered = looks_filtered(examined, layout.rate_hz, spec)
        if not filtered and spec.band_hz:
            low, high = spec.band_hz
            note(
                f"{name} is not filtered, so it gets the model's {low:g}-{high:g} Hz band-pass. --filtered skips that."
            )
    stored = arrays.load_window_folder(folder, name, layout, limit)
    return WindowFolder(stored.inverted() if invert else stored, layout.rate_hz, filtered)


def looks_filtered(signals: np.ndarray, rate_hz: float, spec: SignalSpec) -> bool:
    """Whether the median window has next to no power far outside the model's band."""
    if spec.band_hz is None:
        return True
    taper = scipy.signal.get_window("hann", signals.shape[-1])
    centred = signals - np.average(signals, -1, taper, keepdims=True)
    hz, power = scipy.signal.periodogram(centred, rate_hz, taper, detrend=False)
    stray = power[..., (hz < spec.band_hz[0] / 3) | (hz > 3 * spec.band_hz[1])].sum(-1)
    return bool(np.median(stray / np.maximum(power.sum(-1), np.finfo(float).tiny)) <= _MOST_STRAY_POWER)
