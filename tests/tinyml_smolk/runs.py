"""A synthetic run: a pulse that speeds up, under steps that are several times its size."""

import numpy as np

from tinyml_smolk.recordings import Recording
from tinyml_smolk.spec import MOTION_CHANNELS

CADENCE_BPM = 168


def true_bpm(seconds):
    return 100 + 0.3 * np.asarray(seconds)


def run(seconds=60, rate_hz=50, pulse_size=1.0, seed=0):
    """Gives the pulse and three axes in g. The pulse has the size of a sensor's counts."""
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * rate_hz)) / rate_hz
    beat = 2 * np.pi * true_bpm(time / 2) * time / 60
    step = 2 * np.pi * CADENCE_BPM / 60 * time + 0.5 * np.sin(0.4 * time)
    swing = np.stack([0.6 * np.sin(step / 2), 0.9 * np.sin(step), 0.4 * np.sin(step + 1) + 0.2 * np.cos(step / 2)])
    artifact = 3 * np.sin(step + 0.7) + 1.5 * np.sin(step / 2 + 2)
    pulse = pulse_size * (np.sin(beat) + 0.4 * np.sin(2 * beat + 1)) + artifact + rng.normal(0, 0.1, len(time))
    axes = swing + np.array([[0], [0.8], [0.6]]) + rng.normal(0, 0.01, swing.shape)
    return np.vstack([90_000 + 300 * pulse, axes])


def recording(samples, rate_hz=50):
    return Recording("run", samples, rate_hz, MOTION_CHANNELS)


def write_run(path, samples, names=MOTION_CHANNELS, rate_hz=50):
    """Writes a CSV file that also has the time and the momentary true rate."""
    time = np.arange(samples.shape[1]) / rate_hz
    header = ",".join(("time_s", *names, "bpm"))
    np.savetxt(path, np.vstack([time, samples, true_bpm(time)]).T, "%.9g", ",", header=header, comments="")
    return path


def assert_follows(heart_rate, least_seconds):
    seconds, bpm = np.reshape(heart_rate, (-1, 2)).T
    assert len(seconds) >= least_seconds
    assert np.array_equal(seconds, np.rint(seconds))
    assert np.abs(bpm - true_bpm(seconds - 4)).max() < 2
