"""The tflm engine on the virtual board, over a stand-in for the library."""

import re

import numpy as np
import pytest

from device_bench.board import connect
from device_bench.boards.virtual.machine import Led, Machine
from exporters.backends.firmware.sketch import firmware_root
from tests.arduino.src.ports.toy import CONSTANTS, HERE, WINDOW, build_toy, build_with_stand_in, toy_bundle
from tinyml_smolk.errors import BoardError

SIGNAL = np.sin(np.arange(WINDOW, dtype=np.float32) / 3)[None]
LARGEST_ARENA = 512


@pytest.fixture(scope="module")
def float16_board(tmp_path_factory):
    bundle = toy_bundle(tmp_path_factory.mktemp("float16"))
    with connect(bundle, elf=build_toy(bundle, "stock")) as board:
        yield board


def sweep(folder, guarded):
    macros = [f"-DGUARDED={int(guarded)}", f"-DLARGEST_ARENA={LARGEST_ARENA}"]
    machine = Machine(build_with_stand_in(folder, firmware_root() / "src", HERE / "arena_sweep.cpp", macros=macros))
    machine.run(1.0, until_sent=LARGEST_ARENA + 4 * 2**16)
    return bytes(machine.sent)


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    return sweep(tmp_path_factory.mktemp("sweep"), guarded=True)


def test_a_float16_model_runs(float16_board):
    assert (float16_board.identity.engine, float16_board.identity.kernels) == ("tflm", "stock")
    run = float16_board.run_window(SIGNAL)
    assert run.inputs[0].std() == pytest.approx(1, abs=1e-5)
    np.testing.assert_array_equal(run.output, run.inputs[0] + CONSTANTS.astype(np.float32))


def test_by_default_each_custom_operator_runs_its_own_layer_and_is_timed(tmp_path):
    bundle = toy_bundle(tmp_path)
    with connect(bundle, elf=build_toy(bundle)) as board:
        assert (board.identity.engine, board.identity.kernels) == ("tflm", "tuned")
        run = board.run_window(SIGNAL, by_layer=True)
    np.testing.assert_array_equal(run.output, (run.inputs[0] + 1) * 2)
    assert len(run.layers) == 2


def test_each_operator_is_timed_on_every_run(float16_board):
    for _ in range(2):
        layers = float16_board.run_window(SIGNAL, by_layer=True).layers
        assert len(layers) == 2
        assert all(layer.cycles > WINDOW for layer in layers)


def test_every_float16_value_is_widened_exactly(swept):
    expected = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
    widened = np.frombuffer(swept[LARGEST_ARENA:], "<f4")
    np.testing.assert_array_equal(widened, expected)
    np.testing.assert_array_equal(np.signbit(widened), np.signbit(expected))


def test_int8_keeps_the_library_s_dequantize(tmp_path):
    bundle = toy_bundle(tmp_path, "int8")
    with connect(bundle, elf=build_toy(bundle, "stock")) as board:
        run = board.run_window(SIGNAL)
    port = bundle.manifest.inputs[0]
    np.testing.assert_array_equal(run.inputs[0], port.encode((SIGNAL - SIGNAL.mean()) / SIGNAL.std()))
    np.testing.assert_array_equal(run.output, 2 * port.decode(run.inputs[0]))


def test_a_slightly_small_arena_leaves_the_board_reachable_and_saying_so(float16_board, tmp_path):
    needed = float16_board.identity.arena_bytes
    bundle = toy_bundle(tmp_path, arena_bytes=needed - 16)
    elf = build_toy(bundle, "stock")
    sentence = f"The arena of {needed - 16} bytes is too small by at least 16. Raise SM_TFLM_ARENA_BYTES"
    with pytest.raises(BoardError, match=sentence):
        connect(bundle, elf=elf)
    with connect(bundle, elf=elf, allow_fault=True) as board, pytest.raises(BoardError, match=sentence):
        board.run_window(SIGNAL)

    alone = Machine(elf)
    for _ in range(30):
        alone.run(0.1)
    assert sentence.encode() in alone.sent
    assert alone.led == Led.FAULT


def test_every_arena_size_either_works_or_is_refused(swept):
    assert re.fullmatch(b"x+o+", swept[:LARGEST_ARENA])


def test_the_stand_in_crashes_without_the_guard_as_the_library_does(tmp_path):
    with pytest.raises(BoardError, match="crashed"):
        sweep(tmp_path, guarded=False)


def test_an_operator_that_the_library_refuses_is_reported(tmp_path):
    bundle = toy_bundle(tmp_path, operators=("ADD",))
    with pytest.raises(BoardError, match="refused one of the model's operators"):
        connect(bundle, elf=build_toy(bundle, "stock"))
