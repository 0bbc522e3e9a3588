"""The Nano's port, built for this computer over a stand-in for the Arduino core."""

import ctypes
import sys

import pytest

from exporters.backends.firmware.sketch import firmware_root
from tests.arduino.src.ports.toy import CPP_FLAGS, HERE, forward_headers, run_compiler

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the port's functions are not exported from a DLL")

SOURCES = [firmware_root() / "src" / "ports" / name for name in ("arduino_api.cpp", "nano33ble.cpp", "common.cpp")]
ARRAYS = {"pins": 32, "write_sizes": 4, "stack": 256}
FIELDS = """micros cycles_per_micro now_ms sleeps_left shortest_sleep_ms sampler_priority pins adc_bits incoming writes
    write_sizes i2c_device i2c_hz i2c_stops i2c_written stack_depth_words stack icache demcr dwt_control dwt_cycles"""
RTX_GUARD_WORD = 0xE25A2EA5
NORMAL_PRIORITY = 24


class Fake(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_uint32 * ARRAYS[name] if name in ARRAYS else ctypes.c_uint32) for name in FIELDS.split()
    )


class BoardFacts(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("clock_hz", ctypes.c_uint32),
        ("emulated", ctypes.c_bool),
        ("instruction_cache", ctypes.c_bool),
        ("sizes", ctypes.c_uint32 * 2),
        ("lacks", ctypes.c_char_p),
    )


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    folder = tmp_path_factory.mktemp("port")
    includes = forward_headers(folder, SOURCES, "arduino_stand_in.h")
    flags = [*CPP_FLAGS, "-shared", "-Os", "-DARDUINO_ARDUINO_NANO33BLE", "-DARDUINO_ARCH_MBED", *includes]
    run_compiler(*flags, *SOURCES, HERE / "fake_board.cpp", "-o", folder / "port.so")
    library = ctypes.CDLL(str(folder / "port.so"))
    library.sm_port_board.restype = BoardFacts
    library.sm_port_i2c_read.restype = library.sm_port_i2c_write.restype = ctypes.c_bool
    library.sm_port_analog.restype = ctypes.c_uint16
    return library


@pytest.fixture
def fake(port):
    state = Fake.in_dll(port, "fake")
    ctypes.memset(ctypes.byref(state), 0, ctypes.sizeof(state))
    state.cycles_per_micro = 64
    return state


def test_the_cache_is_switched_on_and_read_back(port, fake):
    assert not port.sm_port_board().instruction_cache
    port.sm_port_start()
    facts = port.sm_port_board()
    assert (facts.instruction_cache, facts.emulated, facts.clock_hz) == (True, False, 64_000_000)


def test_cycles_come_from_a_counter_that_agrees_with_micros(port, fake):
    fake.micros = fake.dwt_cycles = 2**32 - 100  # both wrap during the check
    port.sm_port_start()
    fake.dwt_cycles = 12345
    assert (port.sm_port_cycles(), port.sm_port_board().name) == (12345, b"Nano 33 BLE")


@pytest.mark.parametrize("cycles_per_micro", [0, 62, 66])
def test_a_counter_that_disagrees_gives_way_to_micros_and_the_board_says_so(port, fake, cycles_per_micro):
    fake.cycles_per_micro = cycles_per_micro
    port.sm_port_start()
    fake.micros = 1000
    assert port.sm_port_cycles() == 64_000
    assert b"micros()" in port.sm_port_board().name
    assert port.sm_port_board().lacks == b"cycle_counter"


@pytest.mark.parametrize(("count", "pieces"), [(63, [63]), (64, [63, 1]), (65, [65]), (256, [255, 1]), (257, [257])])
def test_no_write_ends_on_a_full_usb_packet(port, fake, count, pieces):
    port.sm_port_write(bytes(count), count)
    assert fake.write_sizes[: fake.writes] == pieces


def test_reading_takes_what_fits_and_never_waits(port, fake):
    fake.incoming = 257
    buffer = ctypes.create_string_buffer(255)
    assert (port.sm_port_read(buffer, 255), buffer.raw[:3]) == (255, b"\x00\xff\xfe")
    assert (port.sm_port_read(buffer, 255), port.sm_port_read(buffer, 255)) == (2, 0)


def test_the_stack_mark_is_reset_without_touching_live_words_or_the_guard(port, fake):
    fake.stack[:] = [RTX_GUARD_WORD] + [7] * 255
    fake.stack_depth_words = 10
    port.sm_port_reset_stack_mark()
    assert (fake.stack[0], fake.stack[-10:], port.sm_port_stack_peak()) == (RTX_GUARD_WORD, [7] * 10, 40)
    fake.stack[256 - 100] = 0
    assert (port.sm_port_stack_peak(), port.sm_port_heap_peak()) == (400, 700)


def test_i2c_and_a0(port, fake):
    port.sm_port_start()
    buffer = ctypes.create_string_buffer(300)
    assert port.sm_port_i2c_read(0x57, 4, buffer, 3)
    assert (buffer.raw[:4], fake.i2c_stops, fake.i2c_hz) == (b"\x04\x05\x06\x00", 0, 400_000)
    assert port.sm_port_i2c_write(0x57, 9, 3)
    assert (fake.i2c_written, fake.i2c_stops) == (0x0903, 1)
    assert not port.sm_port_i2c_write(0x58, 9, 3)
    assert not port.sm_port_i2c_read(0x58, 4, buffer, 3)
    assert not port.sm_port_i2c_read(0x57, 4, buffer, 300)
    assert (port.sm_port_analog(0), port.sm_port_analog(3)) == (4095, 4092)


@pytest.mark.parametrize(("work_ms", "times"), [(3, [0, 10, 20, 30]), (25, [0, 35, 70, 105])])
def test_the_sampler_keeps_its_pace_and_always_leaves_time_for_the_link(port, fake, work_ms, times):
    seen = []

    @ctypes.CFUNCTYPE(None)
    def sample():
        seen.append(fake.now_ms)
        fake.now_ms += work_ms

    fake.sleeps_left, fake.shortest_sleep_ms = 4, 1000
    port.sm_port_start_sampler(sample, 10)
    assert seen == times
    assert fake.shortest_sleep_ms >= 7
    assert fake.sampler_priority > NORMAL_PRIORITY


def test_a_stopped_sampler_waits_without_waking_until_it_is_started_again(port, fake):
    seen = []

    @ctypes.CFUNCTYPE(None)
    def sample():
        seen.append(fake.now_ms)
        port.sm_port_stop_sampler()

    fake.sleeps_left = 100
    port.sm_port_start_sampler(sample, 10)
    assert (seen, fake.sleeps_left) == ([0], 99)
    port.sm_port_start_sampler(sample, 10)
    assert seen == [0, 10]


@pytest.mark.parametrize(
    ("state", "lit"), list(enumerate([set(), {"green"}, {"red", "orange"}, {"blue"}, {"red", "blue"}]))
)
def test_led_colours(port, fake, state, lit):
    port.sm_port_led(state)
    colours = {"red": not fake.pins[22], "green": not fake.pins[23], "blue": not fake.pins[24], "orange": fake.pins[13]}
    assert {colour for colour, on in colours.items() if on} == lit
