"""When the board's sampler runs, what it counts when it is late, and how long the virtual sensor has a signal."""

import collections
import signal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from device_bench.board import connect
from device_bench.boards.virtual.sensors import Sensors
from device_bench.stream import scenes, stream
from tests.device_bench.toys import PPG
from tests.device_bench.wires import Script, Wire, machine_of
from tinyml_smolk.spec import SignalSpec

WORN = SignalSpec("regression", 100, 50, ("ppg", "ax"), classes=("a",))
RAMP = np.arange(1000)


def count_calls(calls, owner, name):
    original = getattr(owner, name)
    setattr(owner, name, lambda *arguments: calls.update([name]) or original(*arguments))


@pytest.mark.parametrize(
    ("spec", "sensor", "used"),
    [(PPG, "max30102", {"i2c_read"}), (PPG, "analog", {"analog"}), (WORN, "max30102+imu", {"i2c_read", "backlog"})],
)
def test_no_sensor_is_touched_while_a_window_is_timed(toy, spec, sensor, used):
    bundle, calls = toy(spec, sensor=sensor, cycles=20_000_000), collections.Counter()
    machine, window = machine_of(bundle), np.zeros((len(spec.channels), spec.window))
    for owner, name in ((machine.sensors, "i2c_read"), (machine.sensors, "analog"), (machine.sensors.imu, "backlog")):
        count_calls(calls, owner, name)
    untouched = connect(bundle, Wire(machine_of(bundle))).run_window(window).model.cycles
    machine.run(2)  # alone, the board has begun to sample
    assert set(calls) == used
    board = connect(bundle, Wire(machine))
    for probes in (False, True):
        assert not probes or board.sensor_state() == "ready"
        calls.clear()
        assert board.run_window(window).model.cycles == untouched
        assert not calls


def test_a_stream_after_a_pause_starts_with_new_samples(toy, tmp_path):
    sensors = Sensors()
    sensors.play(100_000 + np.stack([RAMP, RAMP]))
    port = Wire(machine_of(toy(), sensors))
    assert connect(toy(), port).sensor_state() == "ready"
    port.machine.run(3)
    with pytest.warns(match="Nothing was labelled"):
        result = stream(toy(), port=port, seconds=1, out=tmp_path / "out.csv")
    raw = pd.read_csv(tmp_path / "out.csv", comment="#")["raw"]
    assert (result["samples_lost"], set(np.diff(raw))) == (0, {1})
    assert raw[0] >= 100_300


@pytest.mark.parametrize("delay", [0.004, 0.012, 0.027, 0.5])
def test_an_analog_sample_that_the_sampler_skips_is_counted(toy, tmp_path, delay):
    def hold_up(port):
        port.machine.timer_masked_until = port.machine.seconds + delay

    sensors = Sensors()
    sensors.play(np.stack([RAMP, RAMP]))
    port = Script(machine_of(toy(sensor="analog"), sensors), {1: hold_up, 2: hold_up})
    with pytest.warns(match="Nothing was labelled"):
        result = stream(toy(sensor="analog"), port=port, seconds=3, out=tmp_path / "out.csv")
    raw = pd.read_csv(tmp_path / "out.csv", comment="#")["raw"]
    assert raw.iloc[-1] - raw[0] == 299, "later samples keep their times"
    assert result["samples_lost"] == raw.isna().sum() == pytest.approx(2 * int(100 * delay), abs=2)


@pytest.mark.parametrize("seconds", [10, None])
def test_the_synthetic_scene_goes_round_for_as_long_as_it_is_asked_to(toy, tmp_path, monkeypatch, request, seconds):
    monkeypatch.setattr(scenes, "SYNTHETIC_SECONDS", 4)
    monkeypatch.setattr(scenes, "SYNTHETIC_PIECE_SECONDS", 4)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def press_ctrl_c_after_ten_seconds(seconds_ahead):
        if seconds_ahead >= 10:
            signal.raise_signal(signal.SIGINT)

    stopped_clock = SimpleNamespace(monotonic=lambda: 0, sleep=press_ctrl_c_after_ten_seconds)
    monkeypatch.setattr("device_bench.stream.recorder.time", stopped_clock)
    result = stream(toy(), port="virtual", seconds=seconds, out=tmp_path / "out.csv")
    raw = pd.read_csv(tmp_path / "out.csv", comment="#")["raw"].to_numpy()
    assert (result["seconds"], result["no_signal_fraction"]) == (pytest.approx(10, abs=0.1), 0)
    assert raw[400:1000].tolist() == raw[:600].tolist()
