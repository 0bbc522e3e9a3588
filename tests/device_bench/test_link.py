"""A bad link gives the right answer or a clear error, never a wrong answer or a hang."""

import itertools
import random

import numpy as np
import pytest

from device_bench import protocol
from device_bench.bench import bench
from device_bench.board import connect
from device_bench.boards.virtual.sensors import Sensors
from device_bench.protocol import Kind, Message
from tests.device_bench.wires import Script, SlowWire, Wire, machine_of, pseudo_terminal
from tinyml_smolk.errors import BoardError

WINDOW = np.random.default_rng(0).normal(size=(1, 512)).astype(np.float32)


@pytest.fixture(scope="module")
def expected(toy):
    with connect(toy(), "virtual") as board:
        return board.run_window(WINDOW)


def assert_right(run, expected):
    assert run.output.tobytes() == expected.output.tobytes()
    assert run.predictions.tobytes() == expected.predictions.tobytes()


def on_nth(number, change):
    calls = itertools.count(1)
    return lambda data: change(data) if data and next(calls) == number else bytes(data)


@pytest.mark.parametrize("size", [63, 64, 65, 128, 256, 257, 330])
@pytest.mark.parametrize("filler", [b"\0", b"x"])
def test_frames_around_the_usb_sizes_come_back_whole(toy, size, filler):
    bursts = []
    board = connect(toy(), Wire(machine_of(toy()), to_host=lambda data: bursts.append(data) or data))
    board.link.sequence = 0
    payloads = (filler * length for length in range(protocol.MAX_PAYLOAD + 1))
    payload = next(p for p in payloads if len(protocol.encode(Message(Kind.ECHO, 1, p))) == size)
    assert board.link.request(Kind.ECHO, payload) == payload
    assert board.link.repeats == 0
    assert len(bursts[-1]) % 64, "a USB host may hold back a transfer that ends with a full packet"


def test_every_request_fits_the_receive_ring(toy):
    sizes = []
    connect(toy(), Wire(machine_of(toy()), to_board=lambda data: sizes.append(len(data)) or data)).run_window(WINDOW)
    assert 250 < max(sizes) <= 256


@pytest.mark.parametrize("direction", ["to_board", "to_host"])
def test_a_lost_packet_at_any_step_is_retried(toy, expected, direction):
    for step in range(1, 19):
        wire = Wire(machine_of(toy()), **{direction: on_nth(step, lambda data: data[64:])})
        board = connect(toy(), wire)
        assert_right(board.run_window(WINDOW), expected)
        assert board.link.repeats == 1


def losing_packets(rng, share):
    """Takes one 64 B packet out of that share of the frames that are longer than one."""

    def lose(data):
        frames = bytes(data).split(b"\0")
        for number, frame in enumerate(frames):
            if len(frame) > 64 and rng.random() < share:
                start = 64 * rng.randrange(len(frame) // 64)
                frames[number] = frame[:start] + frame[start + 64 :]
        return b"\0".join(frames)

    return lose


def seconds_a_window(toy, expected, share):
    lose = losing_packets(random.Random(0), share)
    board = connect(toy(), wire := Wire(machine_of(toy()), lose, lose))
    times = [wire.clock()]
    for _ in range(20):
        assert_right(board.run_window(WINDOW), expected)
        times.append(wire.clock())
    return np.diff(times)


def test_lost_packets_do_not_lengthen_later_waits(toy, expected):
    """The times are the emulated board's, so they do not depend on this computer."""
    clean, lossy = seconds_a_window(toy, expected, 0), seconds_a_window(toy, expected, 0.2)
    assert np.median(clean) < np.median(lossy) and lossy.max() <= 10 * np.median(clean)


def test_bench_finishes_when_half_the_long_frames_lose_a_packet(bundle_of):
    bundle, lose = bundle_of("ppg-live"), losing_packets(random.Random(0), 0.5)
    result = bench(bundle, "synthetic", windows=8, port=Wire(machine_of(bundle), lose, lose))
    assert result["bit_exact"] and result["layers"] and not result["failures"]


def test_stray_text_between_frames_costs_nothing(toy, expected):
    def chatter(data):
        return b"Node 3 says hello\r\n" + data

    board = connect(toy(), Wire(machine_of(toy()), chatter, chatter))
    assert_right(board.run_window(WINDOW), expected)
    assert board.link.repeats == 0


def noisy(rng, share):
    def damage(data):
        kept = (byte for byte in data if rng.random() > share)
        return bytes(byte if rng.random() > share else rng.randrange(256) for byte in kept)

    return damage


@pytest.mark.parametrize(
    ("share", "fewest_right", "most_right"), [(2e-4, 6, 6), (1e-3, 4, 6), (4e-3, 0, 6), (0.3, 0, 0)]
)
def test_random_loss_and_corruption(toy, expected, share, fewest_right, most_right):
    right = 0
    for seed in range(6):
        damage = noisy(random.Random(seed), share)
        try:
            run = connect(toy(), Wire(machine_of(toy()), damage, damage)).run_window(WINDOW, by_layer=True)
        except BoardError as error:
            assert "cable" in error.cure
        else:
            assert_right(run, expected)
            right += 1
    assert fewest_right <= right <= most_right


def test_a_slow_link_causes_no_time_out(toy, expected):
    assert_right(connect(toy(), SlowWire(machine_of(toy()), 100)).run_window(WINDOW), expected)


def test_a_model_that_takes_over_a_minute_is_waited_for_and_timed(toy, expected):
    slow = toy(cycles=70 * 64_000_000, layers=20)
    run = connect(slow, "virtual").run_window(WINDOW)
    assert_right(run, expected)
    assert run.model.cycles == pytest.approx(70 * 64_000_000, rel=0.02)  # more than its counter holds


def test_a_board_that_is_already_printing_shakes_hands(toy, expected):
    machine = machine_of(toy())
    machine.run(3)
    assert machine.sent.count(b"\n") > 100
    board = connect(toy(), Wire(machine))
    assert_right(board.run_window(WINDOW), expected)
    assert board.link.repeats == 0


def test_a_board_that_is_deep_in_a_slow_window_of_its_own_is_waited_for(toy):
    slow, sensors = toy(cycles=70 * 64_000_000, layers=20), Sensors()
    sensors.play(100_000 + np.arange(20_000).reshape(2, -1) % 50)
    machine = machine_of(slow, sensors)
    machine.run(60)
    connect(slow, Wire(machine))
    assert machine.seconds > 79


@pytest.mark.parametrize("step", [4, 11, 13, 14, 16])
def test_a_reset_in_the_middle_of_a_window_sends_it_again(toy, expected, step):
    def reset(data):
        wire.machine = machine_of(toy())
        return data

    wire = Wire(machine_of(toy()), on_nth(step, reset))
    wire.clock = itertools.count(step=0.01).__next__
    assert_right(connect(toy(), wire).run_window(WINDOW), expected)


def test_another_sketch_is_quoted(toy):
    wire = Wire(machine_of(toy()), to_board=lambda _: b"", to_host=lambda _: b"Blink 42\r\n")
    with pytest.raises(BoardError, match=r'no sound answer.*"Blink 42".*smolk flash'):
        connect(toy(), wire)
    assert wire.clock() < 12


def test_a_pulled_cable_is_named(toy):
    board = connect(toy(), port := Script(machine_of(toy()), {}))
    port.unplug(10, None)
    with pytest.raises(BoardError, match=r"connection to virtual was lost.*cable"):
        board.run_window(WINDOW)


def test_through_the_operating_systems_serial_driver(toy, expected):
    with pseudo_terminal(machine_of(toy())) as port, connect(toy(), port) as board:
        assert_right(board.run_window(WINDOW), expected)
