"""The whole protocol through the port for Arduino's common API, on a simulated board. The signals are synthetic."""

import functools

import numpy as np
import pandas as pd
import pytest

from device_bench.bench import bench
from device_bench.board import connect
from device_bench.protocol import Kind
from device_bench.reports.wording import summary_rows
from device_bench.stream import stream
from device_bench.stream.scenes import synthetic_recording
from tests.arduino.simulated.board import SimulatedBoard
from tests.device_bench.toys import toy_bundle
from tests.device_bench.wires import Script, Wire
from tinyml_smolk.errors import SmolkWarning

pytestmark = pytest.mark.filterwarnings("ignore::tinyml_smolk.errors.SmolkWarning")

PULSE = synthetic_recording().samples[0, 1500:6500]
INFRARED = np.rint(120_000 + 800 * PULSE).astype(int)
LACKS = ["cycle_counter", "background_sampler", "memory_figures"]


@pytest.fixture(scope="module")
def toy(tmp_path_factory):
    return toy_bundle(tmp_path_factory.mktemp("toy"), dtype="float32", layers=1500)


@pytest.fixture
def board_of(tmp_path, monkeypatch):
    return functools.partial(SimulatedBoard, folder=tmp_path, monkeypatch=monkeypatch)


def test_the_handshake_says_what_the_port_lacks(toy, board_of):
    with pytest.warns(SmolkWarning, match=r"micros\(\).*between.*memory"):
        board = connect(toy, Wire(board_of(toy, INFRARED)))
    assert (list(board.identity.lacks), board.identity.bluetooth) == (LACKS, "off")
    assert (board.identity.clock_hz, board.sensor_state()) == (64_000_000, "ready")
    assert board.link.request(Kind.ECHO, bytes(range(200))) == bytes(range(200))


def test_bench_is_exact_and_reports_no_memory_that_it_did_not_measure(bundle_of, board_of, monkeypatch):
    monkeypatch.setattr("device_bench.bench.estimate_beside", lambda *_: None)
    bundle = bundle_of("ppg-live")
    result = bench(bundle, "synthetic", port=Wire(board_of(bundle, INFRARED, macros=("-DSM_BLE=1",))), windows=2)
    assert (result["bit_exact"], result["failures"], result["board_lacks"]) == (True, [], LACKS)
    rows = dict(summary_rows(result))
    assert "micros()" in rows["cycles"]
    assert "not measured" in rows["RAM"]
    assert "whole firmware" not in rows


def test_a_model_far_slower_than_the_fifo_loses_nothing_while_its_layers_are_short(toy, board_of):
    board = board_of(toy, INFRARED, micros_a_call=100)
    assert connect(toy, Wire(board)).run_window(np.ones((1, 512)), by_layer=True).model_micros > 300_000
    result = stream(toy, port=Wire(board), seconds=15)
    assert (result["samples"], result["samples_lost"], board.samples_dropped) == (1500, 0, 0)
    assert (result["agreement"], result["board_lacks"]) == (pytest.approx(1, abs=0.002), LACKS)


@pytest.mark.parametrize("seconds", [0.45, 1.873])
def test_what_the_max30102_drops_during_a_long_layer_is_counted(toy, board_of, seconds):
    board = board_of(toy, INFRARED)
    result = stream(toy, port=Script(board, {6: lambda _: board.stall(seconds)}), seconds=12)
    assert board.samples_dropped > 100 * seconds - 33
    assert result["samples_lost"] == pytest.approx(board.samples_dropped, abs=1)


def test_analog_samples_that_were_missed_are_counted_and_later_ones_keep_their_place(toy, board_of, tmp_path):
    board = board_of(toy, np.arange(4000), macros=("-DSM_SENSOR_ANALOG=1",))
    stalls = {1 + index / 2: lambda _, index=index: board.stall(0.05 + 0.0013 * index) for index in range(12)}
    result = stream(toy, port=Script(board, stalls), seconds=8, out=tmp_path / "out.csv")
    raw = pd.read_csv(tmp_path / "out.csv", comment="#")["raw"]
    assert result["samples_lost"] == raw.isna().sum() >= 12 * 4
    assert np.ptp((raw - raw.index).dropna()) <= 1


def test_alone_it_feeds_the_serial_plotter(toy, board_of):
    board = board_of(toy, INFRARED)
    board.run(3)
    assert board.sent.count(b"signal:") > 100
