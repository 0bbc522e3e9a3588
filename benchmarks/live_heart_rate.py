"""Heart rate by us, HeartPy and NeuroKit2, each over the 8 s that end at the same moments."""

import importlib.util
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.recordings import Recording

SPAN_SECONDS = 8

# A recording and whole seconds to the heart rate at each, NaN where none is given.
Method = Callable[[Recording, np.ndarray], np.ndarray]


def reference(path: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Whole seconds, and the true rate over the span that ends at each: from the rater's peaks, or else the ECG's."""
    with np.load(path) as stored:
        if f"{name}/peaks" not in stored:
            return np.rint(stored[f"{name}/bpm_time_s"] + SPAN_SECONDS / 2), stored[f"{name}/bpm"]
        rate_hz = float(stored["rate_hz"])
        ends = np.arange(SPAN_SECONDS, len(stored[f"{name}/ppg"]) // rate_hz)
        beats, mask = stored[f"{name}/peaks"], stored[f"{name}/mask"]
    # The rater marks no peaks inside an artifact, so an interval across one is no heartbeat.
    sound = np.diff(np.cumsum(mask == 1)[np.minimum(beats, len(mask) - 1)]) == 0
    bpm = _over_spans(beats / rate_hz, ends, sound)
    return ends[np.isfinite(bpm)], bpm[np.isfinite(bpm)]


def _over_spans(beats: np.ndarray, ends: np.ndarray, usable: np.ndarray) -> np.ndarray:
    spans = (np.diff(beats)[usable & (beats[:-1] >= end - SPAN_SECONDS) & (beats[1:] <= end)] for end in ends)
    return np.array([60 / intervals.mean() if len(intervals) else np.nan for intervals in spans])


def ours(model: Predictor) -> Method:
    def rates(recording: Recording, ends: np.ndarray) -> np.ndarray:
        given = dict(segment_recording(model, recording).heart_rate.tolist())
        return np.array([given.get(end, np.nan) for end in ends.tolist()])

    return rates


def _heartpy(recording: Recording, ends: np.ndarray) -> np.ndarray:
    """Band-passed as in its notebook for smartwatches, and without the beats that it rejects."""
    import heartpy

    rate_hz = recording.rate_hz
    filtered = heartpy.filter_signal(recording.samples[0], [0.7, 3.5], rate_hz, order=3, filtertype="bandpass")
    rates = np.full(len(ends), np.nan)
    for index, end in enumerate(ends):
        span = filtered[round((end - SPAN_SECONDS) * rate_hz) : round(end * rate_hz)]
        try:
            rates[index] = heartpy.process(span, rate_hz, bpmmin=30, bpmmax=220)[1]["bpm"]
        except heartpy.exceptions.BadSignalWarning:
            continue
    return rates


def _neurokit(recording: Recording, ends: np.ndarray) -> np.ndarray:
    """Its default cleaning and peak finder, on the whole recording."""
    import neurokit2

    cleaned = neurokit2.ppg_clean(recording.samples[0], sampling_rate=recording.rate_hz)
    peaks = neurokit2.ppg_findpeaks(cleaned, sampling_rate=recording.rate_hz)["PPG_Peaks"]
    return _over_spans(peaks / recording.rate_hz, ends, np.ones(len(peaks) - 1, bool))


def installed_rivals() -> dict[str, Method]:
    rivals = {"HeartPy": ("heartpy", _heartpy), "NeuroKit2": ("neurokit2", _neurokit)}
    return {name: method for name, (module, method) in rivals.items() if importlib.util.find_spec(module)}


def errors(method: Method, path: Path, recordings: list[Recording]) -> np.ndarray:
    """In beats a minute, at every moment that has a reference; NaN where the method is silent."""
    found = []
    for recording in recordings:
        ends, true = reference(path, recording.name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the rivals warn of every noisy span
            found.append(np.abs(method(recording, ends) - true))
    return np.concatenate(found)


def summary(misses: np.ndarray) -> dict[str, float]:
    given = misses[np.isfinite(misses)]
    return {
        "coverage": len(given) / len(misses),
        "mean_error_bpm": float(given.mean()) if len(given) else np.nan,
        "within_5_bpm": float(np.mean(given <= 5)) if len(given) else np.nan,
    }
