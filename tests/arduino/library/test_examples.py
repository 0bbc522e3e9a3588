"""The library's Arduino examples, on a simulated board. The signals are synthetic."""

import re

import numpy as np
import pytest

from tests.arduino.library.building import HERE, execute, program
from tinyml_smolk.datasets.synthetic.ecg import synthetic_ecg_record
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, pulse_train
from tinyml_smolk.signal.conditioning import resample

BPM, SECONDS = 72, 60
INFRARED = 150_000 - 300 * resample(pulse_train(np.random.default_rng(0), round(SECONDS * RATE_HZ), BPM), RATE_HZ, 100)


def run_example(bundle, example, counts, folder, flags=(), **settings):
    """Returns the printed lines, the samples that the MAX30102 dropped, and how often it was reset."""
    library = bundle.library_path
    sketch = f'-DEXAMPLE="{library}/examples/{example}/{example}.ino"'
    built = program(HERE / "run_example.cpp", library, flags=("-std=c++17", sketch, f"-I{HERE}/../simulated", *flags))
    np.savetxt(folder / "scene", counts, "%d")
    settings = {name.upper(): str(value) for name, value in {"scene": folder / "scene", **settings}.items()}
    done = execute(built, settings=settings)
    return done.stdout.splitlines(), *map(int, done.stderr.split())


def test_the_max30102_example_starts_the_sensor_afresh_and_prints_readings(bundle_of, tmp_path):
    printed, dropped, resets = run_example(bundle_of("ppg-live"), "Max30102", INFRARED, tmp_path, seconds=20)
    assert (dropped, resets) == (0, 1)
    assert printed[0].startswith("waiting")  # the stale samples in the FIFO would have given "no signal"
    assert re.fullmatch(r"clean, 0\.\d+, (6[7-9]|7[0-7])\.\d+ bpm", printed[-1])


@pytest.mark.parametrize("pause", [0.32, 0.5, 0.937, 2.513])
def test_a_slow_model_s_losses_are_all_reported_and_give_no_wrong_rate(bundle_of, tmp_path, pause):
    settings = {"seconds": SECONDS, "pause": pause, "pause_every": 13}
    printed, dropped, resets = run_example(bundle_of("ppg-live"), "Max30102", INFRARED, tmp_path, **settings)
    assert (dropped, resets) == (pytest.approx(4 * (100 * pause - 32), abs=4), 1)
    assert sum(int(line.split()[1]) for line in printed if line.startswith("lost")) == dropped
    rates = {float(line.split()[2]) for line in printed if line.startswith("clean")} - {0}
    assert rates
    np.testing.assert_allclose(list(rates), BPM, atol=6)


def test_the_analog_example_prints_readings_where_serial_is_in_a_library(bundle_of, tmp_path):
    counts = 2048 + 500 * synthetic_ecg_record("AF", 22, 1)[0]
    bundle, flags = bundle_of("af-smolk"), ("-DUSE_TINYUSB",)
    printed, *_ = run_example(bundle, "AnalogSensor", counts, tmp_path, flags, seconds=22, scene_hz=250)
    assert printed[0].startswith("waiting")
    assert re.fullmatch(r"AF, normal 0\.\d+, AF 0\.\d+, other 0\.\d+", printed[-1])
