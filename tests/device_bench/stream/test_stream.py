import dataclasses
import signal

import numpy as np
import pandas as pd
import pytest

from device_bench.boards.virtual.sensors import AMBIENT_COUNTS, Sensors
from device_bench.stream import stream
from device_bench.stream.scenes import synthetic_recording
from exporters.running import segment_recording
from tests.device_bench.toys import OTHER, PPG
from tests.device_bench.wires import Script, Wire, machine_of
from tinyml_smolk.errors import BoardError, SmolkWarning
from tinyml_smolk.hardware.sensors import MAX30102
from tinyml_smolk.recordings import Recording, read_recording
from tinyml_smolk.signal import sliding
from tinyml_smolk.signal.conditioning import condition

PULSE = synthetic_recording().samples[0, 1500:6500]
COUNTS = np.rint(120_000 + 800 * PULSE).astype(int)


def seeing(counts, **options):
    sensors = Sensors(**options)
    sensors.play(np.stack([counts // 2, counts]))
    return sensors


def table(path):
    return pd.read_csv(path, comment="#")


def run(bundle, tmp_path, sensors=None, actions=(), seconds=25):
    port = Script(machine_of(bundle, sensors or seeing(COUNTS)), actions)
    return stream(bundle, port=port, seconds=seconds, out=tmp_path / "out.csv"), table(tmp_path / "out.csv")


def assert_segment_agrees(bundle, path, fewest):
    masks = table(path)["mask"]
    labelled = masks.notna().to_numpy()
    assert labelled.sum() >= fewest
    assert np.mean(segment_recording(bundle.onnx_path, path).verdicts[labelled] == masks[labelled]) > 0.999


@pytest.fixture
def exact(toy):
    return toy(dtype="float32")


@pytest.mark.parametrize(
    "spec", [PPG, dataclasses.replace(PPG, rate_hz=125.0, smoothing=0), dataclasses.replace(PPG, rate_hz=100.0)]
)
def test_the_board_prepares_and_predicts_as_the_desktop_does(toy, tmp_path, spec):
    bundle = toy(dtype="float32") if spec is PPG else toy(spec, dtype="float32")
    result, rows = run(bundle, tmp_path)
    assert rows["raw"].tolist() == COUNTS[:2500].tolist()
    assert rows["red"].tolist() == (COUNTS[:2500] // 2).tolist()
    assert rows["time_s"].tolist() == (np.arange(2500) / 100).tolist()
    places = np.arange(2400) * round(spec.rate_hz) // 100
    np.testing.assert_allclose(rows["prepared"][:2400], condition(-COUNTS, 100, spec)[places], atol=0.1)
    assert ((rows["probability"] > 0.5) == (rows["mask"] == 1)).mean() > 0.999
    assert (result["samples"], result["samples_lost"]) == (2500, 0)
    assert result["agreement"] > 0.999
    assert result["artifact_fraction"] == pytest.approx((rows["mask"].dropna() == 1).mean())
    assert 0.05 < result["artifact_fraction"] < 0.95
    assert_segment_agrees(bundle, tmp_path / "out.csv", 2100)


def test_a_prediction_comes_within_four_seconds_if_inference_takes_300_ms(toy, tmp_path):
    result, _ = run(toy(cycles=19_200_000), tmp_path)
    assert 3.25 + 0.3 < result["max_verdict_delay_s"] <= 4


@pytest.mark.parametrize(("seconds", "layers"), [(5, 1), (13, 4)])
def test_inference_far_longer_than_the_fifo_loses_no_sample_and_skips_windows(toy, tmp_path, seconds, layers):
    result, rows = run(toy(cycles=seconds * 64_000_000, layers=layers), tmp_path, seconds=36)
    assert rows["raw"].tolist() == COUNTS[:3600].tolist()
    assert result["samples_lost"] == 0
    assert 2 <= result["windows"] <= 36 // seconds
    assert result["agreement"] > 0.98


def test_one_layer_that_outlasts_the_queue_has_its_losses_counted(toy, tmp_path):
    result, rows = run(toy(cycles=12 * 64_000_000, layers=1), tmp_path)
    kept = rows["raw"].notna()
    assert 150 < result["samples_lost"] == (~kept).sum() < 250
    assert rows["raw"][kept].tolist() == COUNTS[:2500][kept].tolist()


@pytest.mark.parametrize(("delay", "lost"), [(0.25, 0), (0.45, 13), (2.0, 168)])
def test_a_fifo_overflow_is_counted_and_keeps_later_samples_in_place(exact, tmp_path, delay, lost):
    def hold_up(port):
        port.machine.timer_masked_until = port.machine.seconds + delay

    result, rows = run(exact, tmp_path, actions={12: hold_up})
    assert result["samples_lost"] == rows["raw"].isna().sum() == pytest.approx(lost, abs=5 * bool(lost))
    assert rows["raw"].iloc[-1] in COUNTS[2498:2501]
    assert result["agreement"] > 0.999
    assert_segment_agrees(exact, tmp_path / "out.csv", 1500)


@pytest.mark.parametrize("value", [AMBIENT_COUNTS, MAX30102.full_scale, 130_000])
@pytest.mark.parametrize("length", [49, 50, 300])
def test_no_finger_saturation_and_flatness_are_no_signal(exact, tmp_path, value, length):
    counts = COUNTS.copy()
    counts[1100 : 1100 + length] = value
    result, rows = run(exact, tmp_path, seeing(counts))
    too_short_to_be_flat = (value, length) == (130_000, 49)
    expected = [] if too_short_to_be_flat else list(range(1100, 1100 + length))
    assert np.flatnonzero(rows["mask"] == sliding.NO_SIGNAL).tolist() == expected
    assert result["agreement"] > 0.999
    assert_segment_agrees(exact, tmp_path / "out.csv", 1700)


def test_an_analog_sensor(toy, tmp_path):
    bundle, counts = toy(dtype="float32", config=("SM_SENSOR_ANALOG",)), COUNTS // 10 - 10_000
    result, rows = run(bundle, tmp_path, seeing(counts))
    assert rows["raw"].tolist() == counts[1:2501].tolist()  # the first went to finding the sensor
    assert rows["red"].isna().all()
    np.testing.assert_allclose(rows["prepared"][:2400:25], condition(counts[1:], 100, PPG)[:1536:16], atol=0.05)
    assert result["sensor"] == "analog"
    assert_segment_agrees(bundle, tmp_path / "out.csv", 2100)


def test_a_clone_with_swapped_leds(toy, tmp_path):
    _, rows = run(toy(config=("SM_SENSOR_SWAP_LEDS",)), tmp_path, seeing(COUNTS, swapped_leds=True), seconds=9)
    assert rows["raw"].tolist() == COUNTS[:900].tolist()


@pytest.mark.parametrize(
    ("setting", "level"),
    [
        ("SM_MAX30102_LED_UA 2000", 16_129),
        ("SM_MAX30102_RANGE_NA 16384", 12_500),
        ("SM_MAX30102_LED_UA 51000", 131_071),
    ],
)
def test_the_no_finger_level_follows_the_sensor_s_settings(toy, tmp_path, setting, level):
    bundle = toy(dtype="float32", config=(setting,))
    counts = np.where(np.arange(len(COUNTS)) < 1800, level + 3000, level - 3000) + (COUNTS - 120_000) // 4
    _, rows = run(bundle, tmp_path, seeing(counts), seconds=20)
    assert rows["mask"][:1200].isin((sliding.CLEAN, sliding.ARTIFACT)).all()
    assert (rows["mask"][1800:] == sliding.NO_SIGNAL).all()
    assert np.flatnonzero(read_recording(tmp_path / "out.csv").no_signal()).tolist() == list(range(1800, 2000))


def test_a_missing_sensor_is_named_and_an_earlier_file_is_left_alone(exact, tmp_path):
    sensors = Sensors()
    sensors.attached = False
    (tmp_path / "out.csv").write_text("yesterday")
    with pytest.raises(BoardError, match=r"no MAX30102.*SDA"):
        run(exact, tmp_path, sensors)
    assert (tmp_path / "out.csv").read_text() == "yesterday"


def test_a_loose_sensor_wire_leaves_a_gap_of_the_right_length(exact, tmp_path):
    sensors = seeing(COUNTS)
    actions = {10: lambda _: setattr(sensors, "attached", False), 13: lambda _: setattr(sensors, "attached", True)}
    with pytest.warns(SmolkWarning, match="sensor has stopped"):
        result, rows = run(exact, tmp_path, sensors, actions)
    assert result["samples_lost"] == pytest.approx(310, abs=10)
    assert rows["raw"].iloc[-1] in COUNTS[2497:2502]
    assert rows["mask"][1400:2000].notna().all()


def test_a_sensor_that_lost_power_is_set_up_again(exact, tmp_path, recwarn):
    sensors = seeing(COUNTS)
    result, rows = run(exact, tmp_path, sensors, {10: lambda _: sensors.lose_power()})
    assert 50 <= result["samples_lost"] <= 75
    assert rows["raw"].iloc[-1] in COUNTS[2497:2502]


def test_a_pulled_cable_loses_nothing_received_and_the_gap_is_marked(exact, tmp_path):
    later = machine_of(exact, seeing(COUNTS[2000:]))
    with pytest.warns(SmolkWarning, match="was lost.*come back"):
        result, rows = run(exact, tmp_path, actions={12: lambda port: port.unplug(3, later)}, seconds=30)
    (start, stop), *others = sliding.runs(rows["raw"].isna())
    assert (result["reconnects"], others) == (1, [])
    assert (start, stop) == pytest.approx((1190, 1600), abs=15)
    assert rows["raw"].dropna().tolist() == [*COUNTS[:start], *COUNTS[2000 : 5000 - stop]]
    assert rows.iloc[start:stop, 1:].isna().all(axis=None)
    assert (result["samples"], result["samples_lost"]) == (3000 - (stop - start), stop - start)
    assert_segment_agrees(exact, tmp_path / "out.csv", 1800)


def test_a_computer_that_pauses_finds_the_board_alone_and_takes_it_back(exact, tmp_path):
    with pytest.warns(SmolkWarning, match="left the stream"):
        result, rows = run(exact, tmp_path, actions={3: lambda port: port.machine.run(12)})
    assert result["reconnects"] == 1
    assert rows["raw"][:1200].tolist() == COUNTS[:1200].tolist()
    assert 200 < result["samples_lost"] < 320
    assert rows["mask"][1600:2000].notna().all()


def test_a_board_that_never_returns_ends_the_stream_on_time(exact, tmp_path):
    with pytest.warns(SmolkWarning, match="was lost"):
        result, rows = run(exact, tmp_path, actions={10: lambda port: port.unplug(1e9, None)}, seconds=13)
    assert len(rows) == 1300
    assert result["samples_lost"] == pytest.approx(310, abs=10)


def test_another_model_after_a_reconnection_is_refused_and_the_file_is_whole(toy, exact, tmp_path):
    other = machine_of(toy(**OTHER))
    with pytest.warns(SmolkWarning), pytest.raises(BoardError, match="runs other"):
        run(exact, tmp_path, actions={10: lambda port: port.unplug(1, other)})
    assert len(table(tmp_path / "out.csv")) > 980


def test_frames_lost_on_the_link_are_counted(exact, tmp_path):
    machine = machine_of(exact, seeing(COUNTS))
    wire = Wire(machine, to_host=lambda data: b"" if 10 < machine.seconds < 10.2 else data)
    result = stream(exact, port=wire, seconds=15, out=tmp_path / "out.csv")
    raw = table(tmp_path / "out.csv")["raw"]
    assert result["samples_lost"] == raw.isna().sum() == 20
    assert raw.dropna().tolist() == COUNTS[:1500][raw.notna()].tolist()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_or_a_kill_keeps_everything_and_still_reports(exact, tmp_path, number, request):
    # A shell's background job starts with Ctrl-C ignored, and a stream would then never end.
    inherited = signal.signal(number, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(number, inherited))
    before = signal.getsignal(number)
    result, rows = run(exact, tmp_path, actions={12: lambda _: signal.raise_signal(number)}, seconds=None)
    assert 1180 < result["samples"] == len(rows) < 1200
    assert result["agreement"] > 0.999
    assert signal.getsignal(number) == before


def test_rows_are_on_disk_before_their_predictions(exact, tmp_path, monkeypatch):
    monkeypatch.setattr("device_bench.stream.recorder.REFRESH_SECONDS", 0)
    seen = []
    _, rows = run(exact, tmp_path, actions={5: lambda _: seen.append(table(tmp_path / "out.csv"))}, seconds=9)
    assert len(seen[0]) > 480
    assert seen[0]["mask"].isna().all()
    assert rows["mask"][:600].notna().all()


def test_a_failed_invocation_ends_the_stream_with_its_reason(toy, tmp_path):
    with pytest.raises(BoardError, match="Node 2 failed"):
        run(toy(invoke_fault="Node 2 failed."), tmp_path)


def test_a_replay_keeps_its_shape_and_shows_gaps_as_no_finger(exact, tmp_path):
    samples = 1e-3 * PULSE[None, :1280].copy()
    samples[0, 700:764] = np.nan
    stream(exact, replay=Recording("test", samples, 64.0, ("PPG",)), out=tmp_path / "out.csv")
    rows = table(tmp_path / "out.csv")
    assert len(rows) == 2000
    assert np.corrcoef(rows["raw"][:1000:25], samples[0, :640:16])[0, 1] < -0.9999
    assert sliding.runs(rows["mask"] == sliding.NO_SIGNAL).tolist() == [[1093, 1193]]


def test_a_stream_file_replays_count_for_count_and_an_earlier_output_is_kept(smolk, exact, tmp_path):
    _, rows = run(exact, tmp_path, seconds=12)
    (again := tmp_path / "again.csv").write_text("yesterday")
    outcome = smolk("stream", exact.path, "--replay", tmp_path / "out.csv", "--out", again, "--json")
    assert (outcome.json["samples"], outcome.json["samples_lost"]) == (1200, 0)
    assert table(again).drop(columns="red")[:1150].equals(rows.drop(columns="red")[:1150])
    title = f"# tinyml-smolk stream 2 rate_hz=100 sensor=max30102 model={exact.manifest.model_hash} source=replay"
    assert again.read_text().splitlines()[:2] == [title, "time_s,raw,red,prepared,probability,mask,heart_rate_bpm"]
    assert (tmp_path / "again.1.csv").read_text() == "yesterday"


def test_the_virtual_boards_own_pulse_is_called_synthetic(smolk, exact):
    outcome = smolk("stream", exact.path, "--port", "virtual", "--seconds", 2)
    assert outcome.code == 0
    assert "synthetic" in outcome.out
    assert "first prediction needs 8 s" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("--seconds", "0"), "--seconds is 0"),
        (("--seconds", "nan"), "--seconds is nan"),
        (("--rate", "100"), "Add --replay"),
        (("--out", "."), "not an ordinary file"),
        (("--out", "in.csv/below"), "Cannot write"),
        (("--replay", "absent.csv"), "no file"),
        (("--replay", "in.csv", "--out", "in.csv"), "the recording itself"),
        (("--replay", "in.csv", "--port", "COM3"), "for the virtual board"),
    ],
)
def test_bad_options_get_one_line(smolk, exact, tmp_path, monkeypatch, arguments, complaint):
    monkeypatch.chdir(tmp_path)
    np.savetxt("in.csv", PULSE)
    outcome = smolk("stream", exact.path, "--port", "virtual", *arguments)
    assert outcome.code == 2
    assert complaint in outcome.err.splitlines()[-1]


def test_a_model_of_two_channels_cannot_stream(smolk, toy):
    outcome = smolk("stream", toy(dataclasses.replace(PPG, channels=("a", "b"))).path)
    assert outcome.code == 2
    assert "cannot stream: it takes 2 channels" in outcome.err
