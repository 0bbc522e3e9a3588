"""Turns a segmenter's marks into a label for each sample of the recording, and finds the clean beats."""

import math

import numpy as np

from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.stretches import Stretch
from tinyml_smolk.signal import heart_rate, pulse_guard, sliding
from tinyml_smolk.signal.beats import TICKS, find_beats
from tinyml_smolk.spec import LOWEST_PULSE_RATE_HZ, SignalSpec
from tinyml_smolk.tasks import task_of


class Mask:
    """Each sample is no signal until the stretch that holds it is added."""

    def __init__(self, recording: Recording, spec: SignalSpec, no_signal: np.ndarray) -> None:
        self.labels = np.full(len(no_signal), sliding.NO_SIGNAL, np.uint8)
        self._spec, self._rate_hz, self._no_signal = spec, recording.rate_hz, no_signal
        self._rates, self._beats = [np.zeros((0, 2))], [np.zeros(0)]

    def add(self, stretch: Stretch, marks: np.ndarray) -> None:
        """Takes the model's marks for one stretch. Where there is no pulse, nothing is clean."""
        spec, rate_hz = self._spec, self._rate_hz
        clean = ~marks & pulse_guard.allowed(stretch.raw[0], rate_hz, stretch.stages.filtered[0], spec)
        if spec.rate_hz >= LOWEST_PULSE_RATE_HZ:
            rates, beats = clean_beats(stretch.stages.calm[0], clean, stretch.start / rate_hz, spec.rate_hz)
            self._rates.append(rates)
            self._beats.append(beats)
        # A raw sample takes the label of the model's sample at or before its time.
        places = (np.arange(stretch.stop - stretch.start) * (spec.rate_hz / rate_hz) + 1e-6).astype(int)
        labels = self.labels[stretch.start : stretch.stop]
        labels[:] = ~clean.take(places, mode="clip")
        labels[self._no_signal[stretch.start : stretch.stop]] = sliding.NO_SIGNAL

    def heart_rate(self) -> np.ndarray:
        return np.concatenate(self._rates)

    def beats(self) -> np.ndarray:
        times = np.concatenate(self._beats)
        return times[self.labels.take((times * self._rate_hz).astype(int), mode="clip") == sliding.CLEAN]


def mask_names(spec: SignalSpec) -> tuple[str, ...]:
    """Gives what this model's unmarked samples, its marked ones and those with no signal are called."""
    return (*task_of(spec).label_names(spec), "no signal")


def clean_beats(pulse: np.ndarray, clean: np.ndarray, start_s: float, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Gives one stretch's rows of `Segmentation.heart_rate`, and the times of its clean beats."""
    beats = find_beats(pulse, rate_hz)
    seconds = np.arange(math.floor(start_s) + 1, math.floor(start_s + len(clean) / rate_hz) + 1)
    ends = np.minimum(((seconds - start_s) * rate_hz + 1e-6).astype(int), len(clean))
    bpm = heart_rate.rates(beats, clean, ends, rate_hz)
    return np.c_[seconds, bpm][bpm > 0], start_s + beats.times[clean[beats.times // TICKS]] / (TICKS * rate_hz)
