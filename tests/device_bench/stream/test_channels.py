"""Several channels, from sensors with different clocks, live on the virtual board."""

import contextlib
import dataclasses

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

import smolk as api
from device_bench.board import connect
from device_bench.boards.virtual.imu import BMI270, LSM9DS1
from device_bench.boards.virtual.sensors import Sensors
from device_bench.link import RefusedError
from device_bench.protocol import Kind
from smolk_cli.live_view import ResultsDisplay
from tests.device_bench.wires import Script, Wire, machine_of
from tinyml_smolk.errors import BoardError, SmolkWarning
from tinyml_smolk.hardware.sensors import MOTION_AXES
from tinyml_smolk.recordings import Recording, read_recording
from tinyml_smolk.spec import SignalSpec

SECONDS = np.arange(1400) / 100
SIZES = np.array([1, 2, 3, 100, 500, 1500])[:, None]
MOTION = SIZES * np.sin(2 * np.pi * 1.3 * SECONDS + np.arange(6)[:, None])
# Each sample's counts tell its time, and so does a slow ramp on the first axis.
COUNTS = 100_000 + np.arange(len(SECONDS))
RAMP = np.vstack([SECONDS / 4, MOTION[1:]])
WORN = SignalSpec("regression", 50, 50, ("az", "PPG", "Acc_X"), normalisation="none", classes=("a", "b"))
GESTURE = SignalSpec("regression", 100, 50, MOTION_AXES, normalisation="none", classes=("a", "b"))


@pytest.fixture
def worn(toy):
    return toy(WORN, dtype="float32", sensor="max30102+imu", sensor_hz=100)


@pytest.fixture
def gesture(toy):
    return toy(GESTURE, dtype="float32")


def moving(chip):
    sensors = Sensors(imu=chip)
    sensors.play(np.stack([COUNTS // 2, COUNTS]), motion=RAMP)
    return sensors


def run(bundle, tmp_path, sensors, actions=(), seconds=6):
    port = Script(machine_of(bundle, sensors), actions)
    result = api.stream(bundle, port=port, seconds=seconds, out=tmp_path / "out.csv")
    return result, pd.read_csv(tmp_path / "out.csv", comment="#")


def motion_lag(rows):
    """Returns how many seconds each row's motion is behind its pulse."""
    return ((rows["raw"] - COUNTS[0]) / 100 - 4 * rows["ax"]).dropna()


def hold_up(seconds):
    return lambda port: setattr(port.machine, "timer_masked_until", port.machine.seconds + seconds)


def test_a_six_channel_gesture_model_streams_as_predict_reads_it(tmp_path):
    import torch
    from torch import nn

    torch.manual_seed(0)
    layers = nn.Conv1d(6, 4, 9, stride=4), nn.ReLU(), nn.Flatten(), nn.Linear(4 * 28, 3), nn.Softmax(1)
    spec = SignalSpec("classification", 119, 119, ("aX", "aY", "aZ", "gX", "gY", "gZ"), classes=("a", "b", "c"))
    bundle = api.export(nn.Sequential(*layers), tmp_path / "bundle", "float32", spec=spec)
    names = [f"{kind} {axis.upper()}" for kind in ("Accel", "Gyro") for axis in "xyz"]
    table = pd.DataFrame(dict(zip(names, MOTION[:, : 8 * 119], strict=True)))
    table[names[::-1]].to_csv(tmp_path / "in.csv", index=False)
    shown = []

    @contextlib.contextmanager
    def view(title, timeline):
        shown.append(ResultsDisplay(title, timeline))
        yield lambda trouble: None

    result = api.stream(bundle, replay=tmp_path / "in.csv", rate_hz=119, out=tmp_path / "out.csv", view=view)
    assert (result["sensor"], result["rate_hz"], result["samples_lost"], result["agreement"]) == ("imu", 119, 0, 1)
    values = [list(window["values"].values()) for window in result["results"]]
    assert np.ptp(values, axis=0).max() > 0.05
    for source, options in ((tmp_path / "in.csv", {"rate_hz": 119}), (tmp_path / "out.csv", {})):
        expected = api.predict(bundle.onnx_path, source, **options)
        np.testing.assert_allclose(values, expected.values, atol=1e-3)
        assert [window["labels"] for window in result["results"]] == expected.labels()

    console = Console(width=80, height=30)
    with console.capture() as capture:
        console.print(shown[0])
    assert [line[:2] for line in capture.get().splitlines()[1:13:2]] == list(spec.channels)


@pytest.mark.parametrize("chip", [LSM9DS1, BMI270], ids=lambda chip: chip.name)
def test_either_chip_gives_the_same_motion_at_the_model_s_rate(gesture, tmp_path, chip):
    result, rows = run(gesture, tmp_path, moving(chip), seconds=3)
    assert (result["samples"], result["samples_lost"]) == (300, 0)
    np.testing.assert_allclose(rows[list(MOTION_AXES)].to_numpy().T / SIZES, RAMP[:, :300] / SIZES, atol=2e-3)


@pytest.mark.parametrize("chip", [LSM9DS1._replace(clock_error=-0.08), BMI270._replace(clock_error=0.03), BMI270])
def test_motion_keeps_in_step_with_the_pulse_whatever_its_clock(worn, tmp_path, chip):
    result, rows = run(worn, tmp_path, moving(chip), seconds=12)
    assert rows["raw"].tolist() == COUNTS[:1200].tolist()
    assert motion_lag(rows).abs().max() < 0.04
    assert motion_lag(rows)[200:].between(0, 0.025).all()
    assert np.diff(motion_lag(rows)[200:]).std() < 0.0005, "no sample is repeated or dropped"
    assert result["rms_error"] < 1e-4


def test_the_stream_file_holds_every_column_and_replays(worn, tmp_path):
    _, rows = run(worn, tmp_path, moving(BMI270), seconds=4)
    title, header = (tmp_path / "out.csv").read_text().splitlines()[:2]
    assert title.startswith("# tinyml-smolk stream 3 rate_hz=100 sensor=max30102+imu ")
    assert header == "time_s,raw,red,ax,ay,az,gx,gy,gz,prepared_az,prepared_raw,prepared_ax,label,out_a,out_b"
    np.testing.assert_allclose(rows["prepared_az"][50:350:2], rows["az"][50:350:2], atol=0.02)
    np.testing.assert_allclose(rows["prepared_raw"][50:350:2], -rows["raw"][50:350:2], atol=0.5)
    recording = read_recording(tmp_path / "out.csv", channels=WORN.channels)
    np.testing.assert_array_equal(recording.samples, [rows["az"], -rows["raw"], rows["ax"]])
    api.stream(worn, replay=tmp_path / "out.csv", out=tmp_path / "again.csv")
    again = pd.read_csv(tmp_path / "again.csv", comment="#")
    assert again["raw"].tolist() == rows["raw"].tolist()
    np.testing.assert_allclose(again["ax"], rows["ax"], atol=0.01)


def test_without_a_finger_there_is_no_signal_however_the_board_moves(worn, tmp_path):
    sensors, counts = Sensors(), np.where((SECONDS >= 2) & (SECONDS < 4), 900 + COUNTS % 7, COUNTS)
    sensors.play(np.stack([counts, counts]), motion=RAMP)
    result, rows = run(worn, tmp_path, sensors)
    assert np.flatnonzero(rows["label"] == "no signal").tolist() == list(range(200, 400))
    assert [window["start"] for window in result["results"]][:3] == [0, 1, 4]


@pytest.mark.parametrize(("delay", "lost"), [(0.2, 0), (1.0, 73)])
def test_an_overflow_of_the_imu_is_counted_and_keeps_later_samples_in_place(gesture, tmp_path, delay, lost):
    result, rows = run(gesture, tmp_path, moving(LSM9DS1), {2: hold_up(delay)})
    assert result["samples_lost"] == rows["ax"].isna().sum() == pytest.approx(lost, abs=6 * bool(lost))
    assert (4 * rows["ax"] - rows["time_s"]).abs().max() < 0.015


def test_a_sample_is_lost_if_only_its_motion_is(worn, tmp_path):
    result, rows = run(worn, tmp_path, moving(LSM9DS1._replace(fifo_depth=8)), {2: hold_up(0.2)})
    assert 12 <= result["samples_lost"] == rows["raw"].isna().sum() <= 21
    assert rows["raw"].iloc[-1] == COUNTS[599]
    assert motion_lag(rows).abs().max() < 0.04


@pytest.mark.parametrize(("name", "part"), [("gesture", "imu"), ("worn", "imu"), ("worn", "pulse")])
def test_a_sensor_that_is_away_for_a_second_leaves_a_gap_of_that_length(request, tmp_path, name, part):
    sensors = moving(LSM9DS1)
    device = sensors.imu if part == "imu" else sensors
    actions = {2: lambda _: setattr(device, "attached", False), 3: lambda _: setattr(device, "attached", True)}
    with pytest.warns(SmolkWarning, match="sensor has stopped"):
        result, rows = run(request.getfixturevalue(name), tmp_path, sensors, actions)
    assert result["samples_lost"] == rows["ax"].isna().sum() == pytest.approx(108, abs=10)
    assert (4 * rows["ax"] - rows["time_s"]).abs().max() < 0.05


@pytest.mark.parametrize(("part", "complaint"), [("imu", "no motion sensor.*BMI270"), ("pulse", "no MAX30102.*SDA")])
def test_the_missing_sensor_is_named(worn, tmp_path, part, complaint):
    sensors = Sensors()
    (sensors.imu if part == "imu" else sensors).attached = False
    with pytest.raises(BoardError, match=complaint):
        run(worn, tmp_path, sensors)


def test_a_host_of_version_2_is_refused_a_stream_that_it_could_not_read(gesture):
    with pytest.raises(RefusedError):
        connect(gesture, Wire(machine_of(gesture))).link.request(Kind.START, b"\2")


def test_several_leads_stream_from_the_analog_pins(toy, tmp_path):
    spec = dataclasses.replace(GESTURE, channels=("I", "II", "V1"))
    leads = Recording("leads", MOTION[:3, :400], 100, spec.channels)
    bundle = toy(spec, dtype="float32", sensor="analog", sensor_hz=100)
    result = api.stream(bundle, replay=leads, out=tmp_path / "out.csv")
    rows = pd.read_csv(tmp_path / "out.csv", comment="#")
    np.testing.assert_allclose(rows[["prepared_raw", "prepared_a1", "prepared_a2"]].T, leads.samples, atol=0.005)
    assert (result["samples_lost"], len(result["results"])) == (0, 8)
    assert read_recording(tmp_path / "out.csv", channels=spec.channels).samples[2].tolist() == rows["a2"].tolist()


def test_motion_beyond_the_sensor_s_range_is_said(gesture):
    with pytest.warns(SmolkWarning, match="beyond the motion sensor's range in az, gz"):
        api.stream(gesture, replay=Recording("a throw", 1.5 * MOTION[:, :100], 100, MOTION_AXES))


def test_red_and_infrared_reach_their_channels(toy, tmp_path):
    spec = dataclasses.replace(GESTURE, channels=("red", "IR"))
    counts = np.rint([[30_000], [120_000]] + 100 * MOTION[:2, :200])
    bundle = toy(spec, dtype="float32", sensor="max30102")
    api.stream(bundle, replay=Recording("counts", counts, 100, spec.channels), out=tmp_path / "out.csv")
    rows = pd.read_csv(tmp_path / "out.csv", comment="#")
    np.testing.assert_array_equal(rows[["red", "raw"]].T, counts)
    np.testing.assert_array_equal(rows[["prepared_red", "prepared_raw"]].T, -counts)


def test_the_virtual_board_moves_by_itself(worn):
    result = api.stream(worn, port="virtual", seconds=3)
    assert (result["source"], result["samples"], result["no_signal_fraction"]) == ("synthetic", 300, 0)
