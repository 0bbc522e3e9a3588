import struct

import numpy as np
import pytest

from device_bench.board import connect, parse_identity
from device_bench.boards.virtual.build import build_firmware
from device_bench.boards.virtual.machine import Led
from device_bench.link import RefusedError
from device_bench.protocol import Kind, Refusal
from tests.device_bench.toys import OTHER
from tests.device_bench.wires import Wire, machine_of
from tinyml_smolk.errors import BoardError, InputError

WINDOW = np.random.default_rng(0).normal(size=(1, 512)).astype(np.float32)
ARENA_FAULT = "The arena of 100 B is too small."


def test_the_handshake_names_model_engine_and_board(toy):
    identity = connect(toy(**OTHER), "virtual").identity
    assert identity.model_name == OTHER["name"].replace("\n", " ")
    assert (identity.engine, identity.board, identity.emulated) == ("native", "virtual", True)
    assert identity.arena_bytes == 2 * 512 + 4


def test_with_no_nano_the_virtual_board_is_used_and_named(toy, monkeypatch, capsys):
    monkeypatch.setattr("device_bench.board.find_nano", lambda: None)
    assert connect(toy()).identity.emulated
    assert "No Nano is attached: using the virtual board." in capsys.readouterr().err


def test_the_same_window_ten_times_gives_the_same_output_though_the_engine_spoils_its_input(toy):
    board = connect(toy(), "virtual")
    runs = [board.run_window(WINDOW) for _ in range(10)]
    assert len({(run.output.tobytes(), run.model.cycles) for run in runs}) == 1
    assert len(np.unique(runs[0].output)) > 20


def test_thousands_of_layers_are_each_timed(toy):
    run = connect(toy(**OTHER), "virtual").run_window(WINDOW, by_layer=True)
    assert len(run.layers) == 2500
    assert max(layer.cycles for layer in run.layers[1:]) < 100, "sending the times must not count"


def test_another_model_is_refused_naming_both(toy):
    with pytest.raises(BoardError, match=r"(?s)runs toy \(746f79.*bundle holds other.*\s\(6f7468"):
        connect(toy(**OTHER), elf=build_firmware(toy().sketch_path))


def test_a_board_whose_arena_is_too_small_stays_reachable_and_says_so(toy):
    bundle = toy(start_fault=ARENA_FAULT)
    machine = machine_of(bundle)
    machine.run(2)
    assert (machine.led, bytes(machine.sent)) == (Led.FAULT, f"toy: {ARENA_FAULT}\n".encode())
    with pytest.raises(BoardError, match=f"did not start: {ARENA_FAULT}"):
        connect(bundle, Wire(machine))
    board = connect(bundle, Wire(machine), allow_fault=True)
    with pytest.raises(BoardError, match=ARENA_FAULT):
        board.run_window(WINDOW)
    assert board.link.request(Kind.ECHO, b"here") == b"here"


def test_a_failed_invocation_is_passed_on(toy):
    with pytest.raises(BoardError, match="The board reports: Node 2 failed"):
        connect(toy(invoke_fault="Node 2 failed."), "virtual").run_window(WINDOW)


@pytest.mark.parametrize(
    ("kind", "payload", "code"),
    [
        (0x33, b"", Refusal.BAD_REQUEST),
        (Kind.LOAD, struct.pack("<Iff", 511, 0, 0), Refusal.BAD_REQUEST),
        (Kind.LOAD, struct.pack("<If", 2**32 - 1, 0), Refusal.BAD_REQUEST),
        (Kind.PREPARE, struct.pack("<II", 1, 0), Refusal.BAD_REQUEST),
        (Kind.PREPARE, struct.pack("<II", 0, 1), Refusal.WINDOW_LOST),
        (Kind.RUN, b"\0", Refusal.WINDOW_LOST),
        (Kind.READ, struct.pack("<BII", 2, 500, 13), Refusal.BAD_REQUEST),
        (Kind.READ, struct.pack("<BII", 0, 0, 1), Refusal.WINDOW_LOST),
    ],
)
def test_requests_out_of_bounds_or_out_of_turn_are_refused(toy, kind, payload, code):
    board = connect(toy(), "virtual")
    board.run_window(WINDOW)
    with pytest.raises(RefusedError) as refusal:
        board.link.request(kind, payload)
    assert refusal.value.code == code


@pytest.mark.parametrize(("payload", "complaint"), [(b"\4", "version 4, and this release 3"), (b"\1\0", "malformed")])
def test_a_strange_handshake_is_refused(payload, complaint):
    with pytest.raises(BoardError, match=complaint):
        parse_identity(payload)


@pytest.mark.parametrize(("offer", "answer"), [(b"", 1), (b"\1", 1), (b"\2", 2), (b"\3", 3), (b"\7", 3)])
def test_the_board_answers_in_the_newest_version_that_the_host_speaks(toy, offer, answer):
    board = connect(toy(), "virtual")
    assert board.identity.version == 3
    assert parse_identity(board.link.request(Kind.HELLO, offer)).version == answer


def test_options_of_the_virtual_board_are_refused_for_a_real_one(toy):
    with pytest.raises(InputError, match="for the virtual board"):
        connect(toy(), "COM3", compiler="gcc")
