import numpy as np
import pytest

from device_bench.boards.virtual.sensors import AMBIENT_COUNTS
from device_bench.stream.scenes import scene_of
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.hardware.sensors import MAX30102
from tinyml_smolk.recordings import Recording

SECONDS = np.arange(6000) / 100
PULSE = np.sqrt(2) * np.sin(2 * np.pi * 1.2 * SECONDS)  # a standard deviation of 1


def seen(samples, sensor="max30102", rate_hz=100.0, name="PPG"):
    return scene_of(Recording("test", np.array([samples], float), rate_hz, (name,)), sensor).counts[1]


@pytest.mark.parametrize("sign", [1, -1], ids=["as logged", "read with --invert"])
def test_a_log_of_counts_passes_as_it_is_with_its_lifted_finger_and_saturation(sign):
    counts = np.rint(118_000 + 40 * PULSE + 100 * SECONDS)
    counts[:3500], counts[5000:5020] = 1200 + np.arange(3500) % 7, MAX30102.full_scale
    assert seen(sign * counts).tolist() == counts.tolist()


def test_counts_at_another_rate_keep_their_level_and_a_lifted_finger_does_not_ring():
    counts = np.rint(118_000 + 40 * PULSE)
    counts[:1000] = 1200
    np.testing.assert_allclose(seen(counts[::2], rate_hz=50.0)[1002:-20], counts[1002:-20], atol=25)


def test_twelve_bit_counts_reach_an_analog_sensor_as_they_are():
    counts = np.rint(500 + 90 * PULSE)
    assert seen(counts, "analog").tolist() == counts.tolist()


def test_a_16_bit_oximeter_that_crosses_the_no_finger_level_is_not_taken_for_counts():
    counts = seen(np.rint(45_000 + 8000 * PULSE))
    assert not MAX30102.out_of_range(counts).any()
    assert np.corrcoef(counts, PULSE)[0, 1] < -0.9999


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
@pytest.mark.parametrize(("size", "stop"), [(300, 31), (-300, 30.02), (3000, 60), (-9000, 31)])
def test_a_disturbance_keeps_its_size_relative_to_the_pulse(unit, size, stop):
    signal = PULSE + size * ((SECONDS >= 30) & (stop > SECONDS))
    counts = seen(unit * signal)
    assert not MAX30102.out_of_range(counts).any()
    gain = counts[:3000].std()
    assert gain > 20
    np.testing.assert_allclose((counts[:3000].mean() - counts) / gain, signal, rtol=0.003, atol=0.05)


@pytest.mark.parametrize(("size", "reading"), [(1e6, 0), (-1e6, MAX30102.full_scale)])
def test_what_exceeds_the_sensors_range_is_said_and_leaves_the_pulse_whole(size, reading):
    with pytest.warns(SmolkWarning, match=r"out of range for 1\.00 s, first at 30\.00 s"):
        counts = seen(PULSE + size * ((SECONDS >= 30) & (SECONDS < 31)))
    assert set(counts[3000:3100]) == {reading}
    assert np.corrcoef(counts[:3000], PULSE[:3000])[0, 1] < -0.999


@pytest.mark.parametrize("value", [np.nan, 0.5])
def test_a_recording_without_signal_shows_no_finger(value):
    assert set(seen(np.full(500, value))) == {AMBIENT_COUNTS}
