import numpy as np
import pytest
from scipy import signal

from tinyml_smolk.signal.conditioning import condition, resample, resampling_ratio
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide

PPG = SignalSpec("segmentation", 64, 1920, band_hz=(0.9, 5), smoothing=151)


def sine(hz, rate, seconds=20):
    return np.sin(2 * np.pi * hz * np.arange(seconds * rate) / rate)


@pytest.mark.parametrize("rate", [25, 32, 100, 125, 500])
def test_resampling_keeps_time_and_a_large_offset_leaves_no_ripple(rate):
    resampled = resample(100_000 + sine(1.3, rate), rate, 64)
    np.testing.assert_allclose(resampled[64:-64] - 100_000, sine(1.3, 64)[64:-64], atol=5e-3)


def test_an_awkward_rate_does_not_drift():
    up, down = resampling_ratio(116.987, 64)
    assert abs(up / down * 116.987 / 64 - 1) * 86_400 < 0.1


def test_the_filter_is_the_papers_and_starts_at_rest():
    expected = signal.lfilter(*signal.butter(2, (0.9, 5), "bandpass", fs=64), sine(2, 64))
    np.testing.assert_allclose(condition(5000 + sine(2, 64), 64, PPG), expected, atol=1e-5)


def test_windows_get_unit_population_variance_and_flat_ones_zeros():
    (prepared,) = model_inputs(np.array([[[1, 2, 3, 6]], [[7, 7, 7, 7]]]), PPG)
    np.testing.assert_allclose(prepared[:, 0], [np.array([-2, -1, 0, 3]) / 3.5**0.5, np.zeros(4)], atol=1e-6)


def test_smoothing_removes_a_blip_and_keeps_a_stretch():
    probabilities = np.zeros((1, 1920))
    probabilities[0, 300:310] = probabilities[0, 1000:1400] = 1
    assert np.flatnonzero(decide(probabilities, PPG)).tolist() == list(range(1000, 1400))


@pytest.mark.parametrize(
    ("task", "thresholds", "expected"),
    [
        ("classification", (), 0),
        ("classification", (0.2,), 1),
        ("multilabel", (), [1, 0]),
        ("multilabel", (0.8, 0.2), [0, 1]),
    ],
)
def test_thresholds(task, thresholds, expected):
    spec = SignalSpec(task, 64, 640, classes=("a", "b"), thresholds=thresholds)
    assert decide(np.array([[0.7, 0.3]]), spec)[0].tolist() == expected
