import dataclasses

import numpy as np
import pytest

from tests.tinyml_smolk.pulses import RUNNING, ZSCORE, steady_pulse, times
from tinyml_smolk.signal.conditioning import condition
from tinyml_smolk.signal.preparation import model_inputs

PULSE, TIME = steady_pulse(70), times(70)
SECOND = (TIME >= 30) & (TIME < 31)
JOLTS = {
    "step up": 3000.0 * (TIME >= 30),
    "step down": -3000.0 * (TIME >= 30),
    "box": 300.0 * SECOND,
    "hump": 300 * SECOND * np.sin(np.pi * TIME),
    "shake": 300 * SECOND * np.sin(6 * np.pi * TIME),
}


def error_by_second(values):
    difference = condition(values, 100, RUNNING) - condition(PULSE, 100, RUNNING)
    return np.sqrt(np.mean(difference.reshape(-1, 32) ** 2, 1))


@pytest.mark.parametrize("gain", [1e-6, 1, 1e6])
def test_a_pulse_has_a_level_of_one_at_any_gain_and_offset(gain):
    conditioned = condition(gain * (PULSE + 500), 100, RUNNING)
    assert conditioned[64:].std() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(conditioned, condition(PULSE, 100, RUNNING), atol=1e-4)
    np.testing.assert_array_equal(model_inputs(conditioned[None, None], RUNNING)[0][0, 0], conditioned)


@pytest.mark.parametrize("length", [1, 2, 47, 48, 49, 100, 1000])
def test_later_samples_change_nothing(length):
    values = np.random.default_rng(0).normal(size=2000)
    np.testing.assert_array_equal(condition(values[:length], 32, RUNNING), condition(values, 32, RUNNING)[:length])


@pytest.mark.parametrize("kind", JOLTS)
def test_a_jolt_shows_and_is_gone_two_seconds_later(kind):
    errors = error_by_second(PULSE + JOLTS[kind])
    assert errors[30] > 1
    assert errors[33:].max() < 0.2


@pytest.mark.parametrize("kind", JOLTS)
def test_a_jolt_does_not_flatten_a_z_scored_window(kind):
    def pulse_size(spec):
        window = condition(PULSE + JOLTS[kind], 100, spec)[15 * 64 : 45 * 64]
        return model_inputs(window[None, None], spec)[0][0, 0, :640].std()

    assert pulse_size(ZSCORE) > 0.5
    assert pulse_size(dataclasses.replace(ZSCORE, settling=False)) < 0.1


@pytest.mark.parametrize("gain", [10, 0.1])
def test_a_new_gain_is_followed_within_ten_seconds_but_not_within_six(gain):
    conditioned = condition(PULSE * np.where(TIME >= 30, gain, 1), 100, RUNNING)
    assert 0.6 < conditioned[40 * 32 : 43 * 32].std() < 1.6
    assert not 0.4 < conditioned[33 * 32 : 36 * 32].std() < 2.5


def test_each_channel_has_its_own_level_and_needs_no_band():
    spec = dataclasses.replace(RUNNING, channels=("a", "b", "c"), band_hz=None, settling=False)
    first, second, constant = condition(np.stack([PULSE, 900 + 50 * PULSE, 0 * PULSE + 0.7]), 100, spec)
    np.testing.assert_allclose(first, second, atol=1e-4)
    assert abs(first[640:].mean()) < 0.05
    assert not constant.any()
