"""Whole recordings of a pulse and acceleration with their true heart rate: one file of the user's, or a collection."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tinyml_smolk.datasets.labelled_ppg import as_samples, is_collection, read_collection
from tinyml_smolk.datasets.recording_targets import read_targets
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.acceleration import in_g
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.signal.motion_spectra import SPAN_SECONDS
from tinyml_smolk.spec import SignalSpec

_OTHER_PULSE_KEYS = ("ppg2", "ppg3")
_POSSIBLE_BPM = (20, 300)  # a monitor writes 0 or the like when it has no rate
_GRID_HZ = 8  # at which rates that come beat by beat are averaged


@dataclass(frozen=True)
class RatedRecording:
    recording: Recording  # the pulse, and three axes in g
    ends: np.ndarray  # in seconds; each of `bpm` is the true rate over the span that ends there
    bpm: np.ndarray
    other_pulses: tuple[np.ndarray, ...] = field(default=(), repr=False)  # recorded alongside, for training

    @property
    def name(self) -> str:
        return self.recording.name


def load_rated(
    path: str | Path,
    spec: SignalSpec,
    *,
    rate_hz: float | None = None,
    column: str | None = None,
    labels: str | Path | None = None,
    invert: bool = False,
) -> list[RatedRecording]:
    """Reads a recording, or each of a collection. In a collection, `column` and `labels` name keys."""
    if is_collection(path):
        members = read_collection(
            path,
            rate_hz,
            lambda stored, name, rate: _member(stored, name, rate, spec, column, labels),
            "Give each name a NAME/ppg, a NAME/acc of three rows as long, and for labels NAME/bpm and NAME/bpm_time_s.",
        )
        if any(member.recording.notes for member in members):
            note(f"The acceleration in {path} is not in g, so each recording's is divided by what gravity reads in it.")
        if still := sum(not member.recording.samples[1:].any() for member in members):
            note(f"{still} recordings of {path} have no acceleration, so their wearers are taken to be still.")
        return members
    ends, bpm = np.zeros((2, 0))
    if labels is None:
        recording = open_recording(path, spec.channels, rate_hz, column, invert, None)
    else:
        recording, (rates,) = read_targets(path, spec, labels, rate_hz, column, invert)
        ends, bpm = _over_spans(np.arange(len(rates)) / recording.rate_hz, rates, recording.seconds)
    recording = in_g(recording)
    recording.announce()
    return [RatedRecording(recording, ends, bpm)]


def require_rates(recordings: list[RatedRecording], name: str | Path) -> list[RatedRecording]:
    """Keeps the recordings that have any true rate."""
    if rated := [each for each in recordings if len(each.bpm)]:
        return rated
    raise InputError(
        f"{name} has no true heart rate.",
        "Give --labels with a column of bpm or a file of start,end,bpm rows, or a collection with NAME/bpm.",
    )


def _member(
    stored: Mapping[str, np.ndarray],
    name: str,
    rate_hz: float,
    spec: SignalSpec,
    column: str | None,
    labels: str | Path | None,
) -> RatedRecording:
    others = [] if column else [key for key in _OTHER_PULSE_KEYS if f"{name}/{key}" in stored]
    pulses = np.stack([as_samples(stored[f"{name}/{key}"], name) for key in (column or "ppg", *others)])
    axes = stored[f"{name}/acc"].astype(np.float64) if f"{name}/acc" in stored else np.zeros((3, pulses.shape[1]))
    if axes.shape != (3, pulses.shape[1]):
        raise ValueError(f"{name}/acc is shaped {axes.shape}")
    signals = np.vstack([pulses[:1], axes, pulses[1:]])
    if f"{name}/time_ms" in stored:
        stamps = stored[f"{name}/time_ms"] / 1000
        signals = np.stack([np.interp(np.arange(stamps[0], stamps[-1], 1 / rate_hz), stamps, row) for row in signals])
    recording = in_g(Recording(name, signals[:4], rate_hz, spec.channels))
    ends, bpm = np.zeros((2, 0))
    if labels or f"{name}/bpm_time_s" in stored:
        times, rates = (stored[f"{name}/{key}"].astype(np.float64) for key in ("bpm_time_s", labels or "bpm"))
        if times.ndim != 1 or times.shape != rates.shape:
            raise ValueError(f"{name}/bpm_time_s does not give a time for each rate")
        ends, bpm = _as_windows(times, rates) if _is_even(times) else _over_spans(times, rates, recording.seconds)
    return RatedRecording(recording, ends, bpm, tuple(signals[4:]))


def _is_even(times: np.ndarray) -> bool:
    return len(times) > 1 and bool(np.allclose(np.diff(times), times[1] - times[0]))


def _is_possible(rates: np.ndarray) -> np.ndarray:
    return (rates >= _POSSIBLE_BPM[0]) & (rates <= _POSSIBLE_BPM[1])


def _as_windows(middles: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Takes evenly spaced rates as those of the spans around their times. The first is often unsettled, so it goes."""
    usable = _is_possible(rates) & (np.arange(len(rates)) > 0)
    return middles[usable] + SPAN_SECONDS / 2, rates[usable]


def _over_spans(times: np.ndarray, rates: np.ndarray, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """Averages momentary rates over the span before each whole second, where it has one in each half."""
    times, rates = times[_is_possible(rates)], rates[_is_possible(rates)]
    ends = np.arange(SPAN_SECONDS, int(seconds) + 1, dtype=np.float64)
    counts = np.searchsorted(times, ends[:, None] - np.array([1, 0.5, 0]) * SPAN_SECONDS)
    ends = ends[(np.diff(counts) > 0).all(1)]
    if not len(ends):
        return ends, ends
    grid = ends[:, None] - (np.arange(SPAN_SECONDS * _GRID_HZ) + 0.5) / _GRID_HZ
    return ends, np.interp(grid, times, rates).mean(1)
