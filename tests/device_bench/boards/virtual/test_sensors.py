import numpy as np
import pytest

from device_bench.boards.virtual.sensors import Sensors

DEVICE = 0x57


def started(fifo_config=0x00, spo2_config=0x27, mode=3):
    sensors = Sensors()
    sensors.play(np.stack([np.arange(1000), 0x20000 + np.arange(1000)]))
    for register, value in {0x08: fifo_config, 0x0A: spo2_config, 0x0C: 31, 0x0D: 31, 0x09: mode}.items():
        assert sensors.i2c_write(0, DEVICE, register, value)
    return sensors


def test_only_its_own_address_answers():
    assert Sensors().i2c_read(0, DEVICE, 0xFF, 1) == b"\x15"
    assert Sensors().i2c_read(0, 0x58, 0xFF, 1) is None


def test_samples_come_by_the_clock_red_first_and_big_endian():
    sensors = started()
    assert list(sensors.i2c_read(0.055, DEVICE, 0x04, 3)) == [5, 0, 0]
    assert sensors.i2c_read(0.055, DEVICE, 0x07, 12).hex(" ", 3) == "000000 020000 000001 020001"
    assert list(sensors.i2c_read(0.055, DEVICE, 0x04, 3)) == [5, 0, 2]


@pytest.mark.parametrize(("fifo_config", "oldest"), [(0x00, 0), (0x10, 68)], ids=["keeps", "rolls over"])
def test_the_fifo_holds_32_and_its_overflow_count_saturates_until_a_read(fifo_config, oldest):
    sensors = started(fifo_config)
    assert list(sensors.i2c_read(0.325, DEVICE, 0x04, 3)) == [0, 0, 0]  # full looks like empty
    assert sensors.i2c_read(0.355, DEVICE, 0x05, 1)[0] == 3
    assert sensors.i2c_read(1.005, DEVICE, 0x05, 1)[0] == 31
    assert sensors.i2c_read(1.005, DEVICE, 0x07, 6)[2] == oldest
    assert sensors.i2c_read(1.005, DEVICE, 0x05, 1)[0] == 0


def test_too_high_a_rate_is_lowered_silently():
    assert started(spo2_config=0x3F).i2c_read(0, DEVICE, 0x0A, 1)[0] == 0x2F


def test_averaging_slows_the_fifo_and_a_reset_stops_it():
    sensors = started(fifo_config=2 << 5)
    assert sensors.i2c_read(0.41, DEVICE, 0x04, 1)[0] == 10
    sensors.i2c_write(0.41, DEVICE, 0x09, 0x40)
    assert sensors.i2c_read(1, DEVICE, 0x04, 3) + sensors.i2c_read(1, DEVICE, 0x09, 1) == bytes(4)
