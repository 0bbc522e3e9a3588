import dataclasses

import numpy as np
import pytest

from tests.tinyml_smolk.pulses import RUNNING, ZSCORE, Threshold, segmented, steady_pulse, times
from tinyml_smolk.signal import settling, sliding


@pytest.mark.parametrize("rate_hz", [25, 100, 300])
@pytest.mark.parametrize("step", [3000, -3000])
def test_an_arriving_finger_restarts_once_it_has_been_still_for_two_seconds(rate_hz, step):
    unworn = np.random.default_rng(0).normal(0, 0.05, round(20.3 * rate_hz))
    (restart,) = settling.restarts(np.r_[unworn, step + steady_pulse(30, rate_hz=rate_hz)], rate_hz)
    assert 22.2 <= restart / rate_hz <= 22.6


@pytest.mark.parametrize("bpm", [30, 37, 70, 220])
def test_a_pulse_with_a_jolt_drift_and_motion_never_restarts_after_its_first_second(bpm):
    time = times(90)
    values = steady_pulse(90, bpm) + 2 * time + 300 * ((time > 20) & (time < 21))
    values += 30 * np.sin(9 * time) * ((time > 40) & (time < 70))
    assert max(settling.restarts(values, 100), default=0) <= 100


@pytest.mark.parametrize("spec", [RUNNING, ZSCORE])
@pytest.mark.parametrize("rate_hz", [25, 100])
def test_start_up_samples_cost_half_a_second(spec, rate_hz):
    values = steady_pulse(40, rate_hz=rate_hz)
    values[:5] += [-900, 400, 80, -50, 30]
    result = segmented(values, Threshold(spec, 5), rate_hz)
    assert result.spans(sliding.NO_SIGNAL).tolist() == [[0, pytest.approx(0.5, abs=0.03)]]
    assert result.fraction(sliding.CLEAN) > 0.98


def test_a_model_without_settling_keeps_its_start_up_samples():
    values = steady_pulse(40)
    values[:5] += 900
    assert segmented(values, Threshold(dataclasses.replace(ZSCORE, settling=False))).fraction(sliding.NO_SIGNAL) == 0


@pytest.mark.parametrize("length", [0, 1, 25, 26, 51, 400])
def test_a_short_signal_does_not_restart(length):
    assert settling.restarts(steady_pulse(5)[:length], 100) == []
