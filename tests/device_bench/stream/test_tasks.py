"""Models other than artifact segmenters, live on the virtual board."""

import contextlib
import re

import numpy as np
import pytest
from rich.console import Console

import smolk as api
from device_bench.boards.virtual.machine import Led
from device_bench.boards.virtual.sensors import Sensors
from device_bench.stream import readings
from smolk_cli.live_view import ResultsDisplay
from tests.device_bench.wires import machine_of
from tinyml_smolk.recordings import Recording
from tinyml_smolk.spec import SignalSpec

RATE_HZ = 250
_SECONDS = np.arange(13 * RATE_HZ) / RATE_HZ
WAVE = 0.4 + np.sin(2 * np.pi * 3.1 * _SECONDS) + 0.5 * np.sin(2 * np.pi * 7.3 * _SECONDS)
RECORDING = Recording("a wave", WAVE[None], RATE_HZ, ("ECG",))
CLASSES = SignalSpec("classification", 125, 250, ("ECG",), (1, 30), classes=("a", "b, or not", "c"))
VALUES = SignalSpec("regression", 125, 250, ("ECG",), normalisation="none", classes=("sbp", "dbp"))
SIGNAL = SignalSpec("signal", 125, 250, ("ECG",), normalisation="none", classes=("denoised",))
SPECS = {
    "classes": CLASSES,
    "a hundred labels": SignalSpec("multilabel", 125, 250, ("ECG",), classes=tuple(f"c{n}" for n in range(100))),
    "values in millivolts": VALUES,
    "signal": SIGNAL,
    "sample classes": SignalSpec("delineation", 125, 250, ("ECG",), classes=("P", "QRS"), output_length=125),
}


def streamed(bundle, **options):
    """The result, and the terminal's last picture."""
    shown = []

    @contextlib.contextmanager
    def view(title, timeline):
        shown.append(ResultsDisplay(title, timeline))
        yield lambda trouble: None

    result, console = api.stream(bundle, replay=RECORDING, view=view, **options), Console(width=80, height=30)
    with console.capture() as capture:
        console.print(shown[0])
    return result, capture.get().splitlines()


@pytest.mark.parametrize("case", SPECS)
def test_each_task_streams_what_predict_gives(toy, tmp_path, case):
    spec = SPECS[case]
    bundle, out = toy(spec, dtype="float32"), tmp_path / "stream.csv"
    result, picture = streamed(bundle, out=out)
    expected = api.predict(bundle.onnx_path, RECORDING)
    assert (result["sensor"], result["rate_hz"], result["samples_lost"]) == ("analog", RATE_HZ, 0)
    assert result["rms_error"] < 1e-4
    assert result["agreement"] == (pytest.approx(1, abs=2e-3) if spec.kind.has_labels else None)

    table = np.genfromtxt(out, delimiter=",", skip_header=2)
    rows = np.ceil(expected.spans[:, 0] * RATE_HZ - 1e-6).astype(int)
    compared = expected.spans[:, 1] <= 11
    assert compared.sum() >= 5
    np.testing.assert_allclose(table[rows[compared], 5:], expected.values[compared], atol=0.01)
    assert re.search(r"0:13 .*\w (0\.\d+|1)\b.*0 samples lost", " ".join(picture[-2:]))
    if not spec.kind.per_sample:
        assert [(window["start"], window["end"]) for window in result["results"]] == [
            (t, t + 2) for t in range(0, 12, 2)
        ]
        values = [list(window["values"].values()) for window in result["results"]]
        np.testing.assert_allclose(values, expected.values[:6], atol=0.01)
    if spec.kind.exclusive and not spec.kind.per_sample:
        assert [window["labels"] for window in result["results"]] == expected.labels()[:6]


def test_a_denoiser_streams_step_by_step(tmp_path):
    from torch import nn

    network = nn.Sequential(nn.Conv1d(1, 4, 15, padding=7), nn.Tanh(), nn.Conv1d(4, 1, 9, padding=4))
    bundle = api.export(network, tmp_path / "bundle", "float32", spec=SIGNAL)
    result, expected = api.stream(bundle, replay=RECORDING), api.predict(bundle.onnx_path, RECORDING)
    assert bundle.manifest.streaming
    assert result["samples_judged"] == len(WAVE)
    assert result["rms_error"] < 1e-4
    assert result["mean_values"]["denoised"] == pytest.approx(expected.values.mean(), abs=1e-3)


def test_the_stream_file_reads_back_as_a_recording(toy, tmp_path):
    bundle = toy(CLASSES, dtype="float32")
    result = api.stream(bundle, replay=RECORDING, out=tmp_path / "stream.csv")
    assert (tmp_path / "stream.csv").read_text().splitlines()[1] == "time_s,raw,red,prepared,label,p_a,p_b_ or not,p_c"
    again = api.predict(bundle.onnx_path, tmp_path / "stream.csv")
    assert again.labels()[:6] == [window["labels"] for window in result["results"]]


def test_a_window_that_ends_with_the_recording_is_labelled_and_printed(smolk, toy, tmp_path):
    np.savetxt(tmp_path / "in.csv", WAVE[: 4 * RATE_HZ])
    outcome = smolk("stream", toy(VALUES, dtype="float32").path, "--replay", tmp_path / "in.csv", "--rate", RATE_HZ)
    assert re.search(r"2 to 4 s +sbp 0\.\d+, dbp 0\.\d+", outcome.out)
    assert "heart rate" not in outcome.out


def test_a_model_slower_than_its_window_skips_windows_and_loses_no_sample(toy):
    result = api.stream(toy(CLASSES, dtype="float32", cycles=170_000_000, layers=10), replay=RECORDING)
    assert [window["start"] for window in result["results"]] == [0, 4, 8]
    assert (result["samples_lost"], result["agreement"]) == (0, 1)


def test_a_mask_streams_at_the_rate_that_was_chosen(toy):
    for sensor_hz in (25, 400):
        result = api.stream(toy(sensor_hz=sensor_hz, dtype="float32"), port="virtual", seconds=14)
        assert (result["sensor"], result["samples"]) == ("max30102", 14 * sensor_hz)
        assert result["agreement"] > 0.995
        assert result["first_verdict_s"] == pytest.approx(8.3, abs=0.3)


@pytest.mark.parametrize(
    ("spec", "names"), [(CLASSES, ("a", "b__or_not", "c")), (VALUES, ("sbp", "dbp")), (SIGNAL, ("denoised",))]
)
def test_alone_the_board_draws_each_value_in_the_plotter(toy, spec, names):
    sensors = Sensors()
    sensors.play(np.rint([2 + WAVE, 2 + WAVE]).astype(int), RATE_HZ)
    machine = machine_of(toy(spec, dtype="float32"), sensors)
    machine.run(7)
    lines = [dict(field.split(":") for field in line.split(",")) for line in machine.sent.decode().splitlines()]
    assert {tuple(line) for line in lines} == {("signal", *names, "no_signal")}
    assert float(lines[-1][names[0]]) > 0
    assert machine.led in (Led.CLEAN, Led.ARTIFACT)
    if spec is SIGNAL:
        signal, output = (np.array([float(line[name]) for line in lines[-300:]]) for name in ("signal", "denoised"))
        np.testing.assert_allclose(output, np.minimum(abs(signal) / 2, 1), atol=2e-3)


def test_a_batch_that_has_lost_an_event_is_dropped():
    def event(first, word, words):
        return np.array([0, 9, first, 1, word, *words], "<u4").tobytes()

    assembler = readings.Assembler(width=2)
    assert assembler.add(event(0, 0, [1])) is None
    assert assembler.add(event(5, 1, [0, 0])) is None
    assert assembler.add(event(7, 0, [1])) is None
    assert assembler.add(event(7, 1, [0, 0]))[:3] == (0, 9, 7)


@pytest.mark.parametrize("record", ["A00001", "A00004"])
def test_af_smolk_streams_a_cinc_record_as_classify_reads_it(bundle_of, shared_data, record):
    bundle, path = bundle_of("af-smolk"), shared_data / f"ecg/originals/cinc2017/{record}.hea"
    result, expected = api.stream(bundle, replay=path), api.classify("af-smolk", path).to_dict()["windows"]
    assert (result["sensor"], result["rate_hz"], len(result["results"])) == ("analog", 250, 3)
    for ours, theirs in zip(result["results"], expected, strict=True):
        assert ours["labels"] == theirs["labels"]
        assert ours["values"] == pytest.approx(theirs["probabilities"], abs=0.05)
