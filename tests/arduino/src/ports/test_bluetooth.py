"""What a sketch with SM_BLE sends, read as the Heart Rate Service specifies. The signals are synthetic."""

import functools
import struct
from typing import NamedTuple

import numpy as np
import pytest

from device_bench.board import connect
from device_bench.stream import stream
from tests.arduino.simulated.board import SimulatedBoard
from tests.device_bench.wires import Wire

pytestmark = pytest.mark.filterwarnings("ignore::tinyml_smolk.errors.SmolkWarning")

BLE = ("-DSM_BLE=1",)
NOTIFY_ONLY = "16"
CONTACT_UNSUPPORTED, NO_CONTACT, CONTACT = 0, 2, 3
NO_FINGER = 900
PERIODS = 0.8 + 0.04 * np.sin(np.arange(60) * 0.9)  # about 75 bpm, and no two neighbours alike


class Measurement(NamedTuple):
    seconds: float
    contact: int
    bpm: int
    intervals: list[float]


def parse(seconds, value):
    """Reads characteristic 0x2A37. Flag bit 0: a 16-bit rate; 1 and 2: contact; 3: energy; 4: intervals in 1/1024 s."""
    flags = value[0]
    assert len(value) <= 20
    assert not flags & 0b1110_1000
    head = struct.Struct("<BH" if flags & 1 else "<BB")
    intervals = [steps / 1024 for (steps,) in struct.iter_unpack("<H", value[head.size :])]
    assert bool(intervals) == bool(flags & 0b1_0000)
    return Measurement(seconds, flags >> 1 & 0b11, head.unpack_from(value)[1], intervals)


def measurements(board):
    lines = [line[1:] for line in board.radio_log if line[0] == "notify"]
    return [parse(int(micros) / 1e6, bytes(map(int, value))) for micros, *value in lines]


def pulse(periods=PERIODS):
    """Returns a wave at 100 Hz whose beats are `periods` apart."""
    beats = np.cumsum([0, *periods])
    age = np.maximum(0, np.arange(round(100 * beats[-1]))[:, None] / 100 - beats)
    return np.sum(age**2 * np.exp(-age / 0.08), axis=1) / 0.0035


@pytest.fixture
def board_of(tmp_path, monkeypatch):
    return functools.partial(SimulatedBoard, folder=tmp_path, monkeypatch=monkeypatch, macros=BLE)


def test_each_known_rate_is_sent_once_with_its_beat_intervals_in_order(bundle_of, board_of):
    bundle = bundle_of("ppg-live")
    board = board_of(bundle, 150_000 - 1500 * pulse())
    rates = [bpm for _, bpm in stream(bundle, port=Wire(board), seconds=30)["heart_rate"]]
    assert board.radio_log[:2] == [["service", "180D", "2A37", NOTIFY_ONLY], ["advertise", "180D", "ppg-live"]]
    sent = measurements(board)
    assert len(rates) > 20
    assert [(one.contact, one.bpm) for one in sent] == [(CONTACT, round(bpm)) for bpm in rates]
    intervals = np.concatenate([one.intervals for one in sent])
    assert intervals.sum() == pytest.approx(len(sent), abs=1)
    errors = [np.abs(PERIODS[first : first + len(intervals)] - intervals).max() for first in range(12)]
    assert min(errors) < 0.01


def test_alone_it_is_silent_while_the_rate_is_unknown_and_says_when_the_finger_is_off(bundle_of, board_of):
    shaken = np.cumsum(np.random.default_rng(0).normal(0, 1500, 2000))
    shaken = 150_000 + shaken - np.convolve(shaken, np.ones(101) / 101, "same")
    counts = np.concatenate([150_000 - 1500 * pulse()[:1500], shaken, np.full(800, NO_FINGER)])
    board = board_of(bundle_of("ppg-live"), counts)
    board.run(42)
    sent = measurements(board)
    worn, off = [one for one in sent if one.seconds < 36], [one for one in sent if one.seconds >= 36]
    assert len(worn) > 5
    assert all(one.contact == CONTACT and 70 < one.bpm < 80 and one.seconds < 26 for one in worn)
    assert [one[1:] for one in off] == [(NO_CONTACT, 0, [])] * len(off)
    np.testing.assert_allclose(np.diff([one.seconds for one in off]), np.ones(5), atol=0.06)


def test_an_analog_sensor_claims_no_knowledge_of_contact(bundle_of, board_of):
    counts = np.concatenate([1500 + 800 * pulse()[:1500], np.zeros(600)])
    board = board_of(bundle_of("ppg-live"), counts, macros=(*BLE, "-DSM_SENSOR_ANALOG=1"))
    board.run(20)
    assert {(one.contact, 70 < one.bpm < 80) for one in measurements(board)} == {(CONTACT_UNSUPPORTED, True)}


def test_ppg_motion_sends_its_rate_without_intervals(bundle_of, board_of):
    bundle = bundle_of("ppg-motion")
    counts = 150_000 - 1500 * pulse(np.full(60, 0.5))
    board = board_of(bundle, counts[:: 100 // bundle.manifest.library.sensor_hz])
    board.run(25)
    sent = measurements(board)
    assert len(sent) > 5
    assert all(one.contact == CONTACT and abs(one.bpm - 120) <= 2 and not one.intervals for one in sent)


def test_a_radio_that_fails_is_named_in_the_handshake_and_the_model_still_runs(bundle_of, board_of):
    bundle = bundle_of("ppg-live")
    board = board_of(bundle, 150_000 - 1500 * pulse(), radio_fails=1)
    board.run(10)
    assert (b"heart_rate:7" in board.sent, board.radio_log) == (True, [])
    assert connect(bundle, Wire(board)).identity.bluetooth == "failed"
