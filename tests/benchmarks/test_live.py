import dataclasses

import numpy as np
import pytest

from benchmarks import live_heart_rate, live_trials
from tinyml_smolk.models.live import LIVE_SPEC


class SizeSegmenter:
    """Flags what is far larger than the running level, and nothing else."""

    name, spec = "size", dataclasses.replace(LIVE_SPEC, settling=False)

    def predict(self, windows):
        return (np.abs(windows[:, 0]) > 5) * 1.0


def test_only_the_pulse_that_an_event_spoils_counts_as_lost():
    pulses = live_trials.synthetic_pulses(70, 1)
    assert live_trials.seconds_lost(SizeSegmenter(), pulses, lambda pulse: (pulse, slice(0))) == [0]
    assert 1 < live_trials.seconds_lost(SizeSegmenter(), pulses, live_trials.EVENTS["gain up"])[0] < 10


def test_the_reference_skips_an_interval_that_crosses_an_artifact(tmp_path):
    mask = np.zeros(2000)
    mask[950:1150] = 1
    peaks = np.setdiff1d(np.arange(0, 2000, 100), [1000, 1100])
    np.savez(tmp_path / "set.npz", rate_hz=100, **{"a/ppg": mask, "a/mask": mask, "a/peaks": peaks})
    ends, bpm = live_heart_rate.reference(tmp_path / "set.npz", "a")
    assert (ends.tolist(), bpm) == (list(range(8, 20)), pytest.approx(60))


def test_silence_costs_coverage_and_not_accuracy():
    scores = live_heart_rate.summary(np.array([1, 7, np.nan, np.nan]))
    assert scores == {"coverage": 0.5, "mean_error_bpm": 4, "within_5_bpm": 0.5}
