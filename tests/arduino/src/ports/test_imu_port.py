"""The motion sensor's port, built for this computer over a stand-in for Arduino's libraries."""

import ctypes
import sys

import numpy as np
import pytest

from exporters.backends.firmware.sketch import firmware_root
from tests.arduino.src.ports.toy import CPP_FLAGS, HERE, run_compiler
from tests.device_bench.toys import toy_bundle
from tinyml_smolk.spec import SignalSpec

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the port's functions are not exported from a DLL")

LSM9DS1, BMI270 = 0x6B, 0x68


class FakeChip(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_uint32) for name in ("address", "fifo_status", "taken", "begins", "bus_hz"))


class Found(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("rate_hz", ctypes.c_uint32))


class Backlog(ctypes.Structure):
    _fields_ = (("waiting", ctypes.c_uint32), ("overflowed", ctypes.c_bool))


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imu")
    sketch = toy_bundle(folder, SignalSpec("regression", 100, 50, ("ax",), classes=("a",))).sketch_path
    (source := sketch / "src/ports/imu.cpp").write_bytes((firmware_root() / "src/ports/imu.cpp").read_bytes())
    for header in ("Wire.h", "Arduino_LSM9DS1.h", "Arduino_BMI270_BMM150.h"):
        (folder / header).write_text('#include "imu_stand_in.h"\n')
    flags = [*CPP_FLAGS, "-shared", "-Os", "-DARDUINO_ARDUINO_NANO33BLE", "-DSM_ENGINE_TFLM=0"]
    run_compiler(*flags, f"-I{folder}", f"-I{HERE / 'stand_ins'}", source, "-o", folder / "imu.so")
    library = ctypes.CDLL(str(folder / "imu.so"))
    library.sm_port_imu_start.restype = Found
    library.sm_port_imu_backlog.restype = library.sm_port_imu_read.restype = ctypes.c_bool
    return library


@pytest.fixture
def chip(port):
    state = FakeChip.in_dll(port, "chip")
    state.address = state.begins = 0
    assert not port.sm_port_imu_backlog(ctypes.byref(Backlog())), "a chip that has gone is forgotten"
    return state


@pytest.mark.parametrize(("address", "found"), [(LSM9DS1, (b"LSM9DS1", 119)), (BMI270, (b"BMI270", 100))])
def test_the_chips_are_told_apart_and_set_up_once(port, chip, address, found):
    assert port.sm_port_imu_start().rate_hz == 0
    chip.address = address
    for _ in range(2):
        started = port.sm_port_imu_start()
        assert (started.name, started.rate_hz, chip.begins, chip.bus_hz) == (*found, 1, 400_000)


@pytest.mark.parametrize(
    ("address", "status", "expected"),
    [(LSM9DS1, 5, (5, False)), (LSM9DS1, 0xE0, (32, True)), (BMI270, 60, (5, False)), (BMI270, 2040, (170, True))],
)
def test_the_backlog_and_an_overflow_are_reported(port, chip, address, status, expected):
    chip.address, chip.fifo_status, backlog = address, status, Backlog()
    port.sm_port_imu_start()
    assert port.sm_port_imu_backlog(ctypes.byref(backlog))
    assert (backlog.waiting, backlog.overflowed) == expected


@pytest.mark.parametrize(
    ("address", "expected"),
    [(LSM9DS1, [[n, 2, 3, 4, 5, n] for n in range(4)]), (BMI270, [[-2, -1, 3, -250, -125, 500]] * 4)],
)
def test_samples_have_the_libraries_units_and_axes(port, chip, address, expected):
    chip.address, chip.taken, samples = address, 0, np.zeros((4, 6), np.float32)
    port.sm_port_imu_start()
    assert port.sm_port_imu_read(samples.ctypes.data_as(ctypes.c_void_p), 4)
    np.testing.assert_allclose(samples, expected, rtol=1e-6)
    assert chip.taken == 4
