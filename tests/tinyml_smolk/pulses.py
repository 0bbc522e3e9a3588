"""Synthetic pulses with known beats, and stand-in models, for the tests of the signal path."""

import numpy as np
from scipy import ndimage

from tinyml_smolk import SignalSpec
from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.recordings import Recording

RUNNING = SignalSpec("segmentation", 32, 256, band_hz=(0.5, 10), normalisation="running", settling=True)
ZSCORE = SignalSpec("segmentation", 64, 1920, band_hz=(0.9, 5), settling=True)


def times(seconds, rate_hz=100):
    return np.arange(round(seconds * rate_hz)) / rate_hz


def pulse_at(peaks, seconds, rate_hz=100):
    """A deviation of 1: a quick rise to each of `peaks`, a slower fall with a dicrotic wave, and a little noise."""
    after = (times(seconds, rate_hz)[:, None] - peaks) / np.sqrt(np.median(np.diff(peaks)))
    waves = np.exp(-((after / np.where(after < 0, 0.09, 0.2)) ** 2)) + 0.25 * np.exp(-(((after - 0.36) / 0.1) ** 2))
    values = waves.sum(1)
    return (values - values.mean()) / values.std() + np.random.default_rng(0).normal(0, 0.02, len(values))


def steady_pulse(seconds, bpm=70, rate_hz=100):
    return pulse_at(np.arange(-2.1, seconds + 2, 60 / bpm), seconds, rate_hz)


def _with_growing_dicrotic_wave(seconds, bpm):
    time = times(seconds)
    phase = (time * bpm / 60) % 1
    height = np.interp(time, [0, seconds], [0.3, 0.8])
    return np.exp(-(((phase - 0.25) / 0.09) ** 2)) + height * np.exp(-(((phase - 0.6) / 0.1) ** 2))


def _with_growing_noise(seconds, bpm):
    time = times(seconds)
    return steady_pulse(seconds, bpm) + 1.8 * time / seconds * np.random.default_rng(1).normal(size=len(time))


# Steady pulses at 100 Hz, in which more and more passes for a beat.
EXTRA_BEATS = {"dicrotic wave": _with_growing_dicrotic_wave, "noise": _with_growing_noise}


class Threshold:
    """A model that marks only the samples around those beyond `limit`, so that a test sees the signal path alone."""

    name = "threshold"

    def __init__(self, spec, limit=np.inf):
        self.spec, self.limit = spec, limit

    def predict(self, windows):
        return (ndimage.maximum_filter1d(np.abs(windows[:, 0]), 9) > self.limit).astype(np.float32)


def segmented(values, model=None, rate_hz=100):
    return segment_recording(model or Threshold(RUNNING), Recording("synthetic", values[None], rate_hz, ("PPG",)))
