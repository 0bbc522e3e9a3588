import dataclasses

import numpy as np
import pytest

from tests.tinyml_smolk.pulses import RUNNING, ZSCORE, Threshold, segmented, steady_pulse, times
from tinyml_smolk.signal import sliding

TIME = times(60)
NOISE = np.random.default_rng(0).normal(size=len(TIME))
NO_PULSE = {
    "ramp": 1e5 + 37.3 * TIME,
    "ramp whose rounding beats like a heart": (1e5 + 98.8 * TIME).round(),
    "the same in volts": (1e5 + 98.8 * TIME).round() * 3.3 / 4095,
    "drift": np.sin(2 * np.pi * 0.2 * TIME) + 0.5 * np.sin(2 * np.pi * 0.07 * TIME),
    "hum": np.sin(2 * np.pi * 60 * TIME) + 0.002 * NOISE,
    "a count of noise": (0.5 * NOISE).round(),
    "tone": np.sin(2 * np.pi * 1.2 * TIME) + 0.02 * NOISE,
}
PULSES = {
    "slow": steady_pulse(60, 30),
    "fast": steady_pulse(60, 220),
    "six counts high": (2 * steady_pulse(60)).round(),
    "tiny": 1e-9 * steady_pulse(60),
    "on a steep drift": steady_pulse(60) + 20 * TIME,
    "under hum": steady_pulse(60) + 10 * np.sin(2 * np.pi * 60 * TIME),
}


@pytest.mark.parametrize("spec", [RUNNING, ZSCORE])
@pytest.mark.parametrize("kind", NO_PULSE)
def test_no_pulse_is_not_clean_even_if_the_model_says_so(kind, spec):
    result = segmented(NO_PULSE[kind], Threshold(spec))
    assert result.fraction(sliding.CLEAN) <= 0.05
    assert not len(result.heart_rate)


@pytest.mark.parametrize("spec", [RUNNING, ZSCORE])
@pytest.mark.parametrize("kind", PULSES)
def test_a_weak_or_odd_pulse_is_left_to_the_model(kind, spec):
    # Until a whole beat has passed, the slowest pulse looks like drift.
    assert not segmented(PULSES[kind], Threshold(spec)).verdicts[200:].any()


def test_a_model_without_settling_has_no_guard():
    model = Threshold(dataclasses.replace(ZSCORE, settling=False))
    assert segmented(NO_PULSE["tone"], model).fraction(sliding.CLEAN) == 1
