"""The streaming form gives what the whole window gives, on the desktop and on the board."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from device_bench.bench import bench
from device_bench.board import connect
from device_bench.boards.virtual.build import build_program
from device_bench.boards.virtual.machine import Machine
from exporters import check_parity, export_model, load_bundle
from exporters.backends.streaming.form import streaming_form
from exporters.backends.streaming.tracks import follow_time
from exporters.backends.tflite.cmsis_layout import for_cmsis
from exporters.backends.tflite.writer import write_graph
from exporters.checks.streaming import StepRunner, check_streaming
from exporters.graph.dependence import NotLocalError
from exporters.receptive_field import onnx_receptive_field
from exporters.running import BundleModel
from smolk_cli.tables.board import bench_rows
from tests.exporters import pipeline
from tests.exporters.local_networks import SPOILERS, WINDOW, local_network
from tests.exporters.pipeline import Lambda
from tinyml_smolk.errors import CheckError, InputError
from tinyml_smolk.inference.local_models import stream_model
from tinyml_smolk.models.receptive_field import stitched
from tinyml_smolk.signal.decision import smooth
from tinyml_smolk.spec import SignalSpec

NOISE = np.random.default_rng(0).normal(size=(16, 2, WINDOW)).astype(np.float32)


def exported(network, shape, folder, precision="int8", **signal):
    spec = SignalSpec("segmentation", 50, WINDOW, tuple("ab"[: shape[1]]), normalisation="none")
    return export_model(network, folder, precision, calibrate=NOISE[:, : shape[1]], spec=spec, **signal)


@pytest.mark.parametrize("seed", range(16))
def test_steps_equal_whole_windows(seed):
    network, shape = local_network(seed)
    case = pipeline.imported(network, shape, count=4)
    graph = pipeline.converted(case, "float32" if seed % 4 == 3 else "int8")
    tracks, port = follow_time(graph, WINDOW), pipeline.port_of(graph.inputs[0])
    windows = port.encode(case.windows[0])[0], port.encode(8 * case.windows[1])[0]
    stream = np.concatenate([*windows, windows[0]], axis=1)
    whole = pipeline.MicroRunner(write_graph(graph))
    expected = stitched(
        lambda batch: np.stack([whole.run([x]).ravel() for x in batch]), stream, WINDOW, tracks.receptive_field
    )
    for periods in (1, 2 + seed % 7):
        form = streaming_form(tracks, periods * tracks.receptive_field.period)
        runner = StepRunner(form, write_graph(for_cmsis(form.graph)))
        for window in windows:
            np.testing.assert_allclose(runner.window(window), whole.run([window]).ravel(), rtol=0, atol=1e-6)
        np.testing.assert_allclose(runner.stream(stream)[:-WINDOW], expected[:-WINDOW], rtol=0, atol=1e-6)
        # A reflection at the start needs later samples, and the wait for those stays.
        assert form.lag <= tracks.receptive_field.ahead + tracks.receptive_field.period or "Reflection" in str(network)
        assert form.graph.macs / form.step <= 1.02 * graph.macs / WINDOW


def test_kernels_of_different_lengths_share_the_history_of_their_input():
    def bank(x, long, short, mix):
        return mix(torch.cat([long(x), short(x)], 1).relu())

    network = Lambda(bank, nn.Conv1d(1, 8, 65, padding=32), nn.Conv1d(1, 8, 17, padding=8), nn.Conv1d(16, 1, 1))
    graph = pipeline.converted(pipeline.imported(network, (1, 1, WINDOW), count=4), "int8")
    form = streaming_form(follow_time(graph, WINDOW), 50)
    assert (form.lag, form.tables.history_bytes) == (32, 64)


def test_zeros_joined_on_are_padding():
    def causal(x, conv):
        return conv(torch.cat([torch.zeros(1, 3, 4), x], 2))

    network = nn.Sequential(nn.Conv1d(1, 3, 3, padding=1), Lambda(causal, nn.Conv1d(3, 1, 5)))
    case = pipeline.imported(network, (1, 1, WINDOW), count=4)
    graph = pipeline.converted(case, "int8")
    form = streaming_form(follow_time(graph, WINDOW), 7)
    window = pipeline.port_of(graph.inputs[0]).encode(case.windows[0])[0]
    assert form.receptive_field == onnx_receptive_field(pipeline.to_onnx(network, (1, 1, WINDOW)), WINDOW) == (5, 1, 1)
    found = StepRunner(form, write_graph(form.graph)).window(window)
    np.testing.assert_array_equal(found, pipeline.in_micro(graph, case.windows[:1])[0])


@pytest.mark.parametrize("spoiler", SPOILERS)
def test_a_graph_that_is_not_local_gets_no_streaming_form(spoiler):
    case = pipeline.imported(*local_network(len(spoiler), Lambda(SPOILERS[spoiler])), count=4)
    with pytest.raises(NotLocalError):
        follow_time(pipeline.converted(case, "float32"), WINDOW)


@pytest.mark.parametrize(("seed", "precision"), [(0, "int8"), (5, "int8"), (2, "float16"), (7, "float32")])
def test_the_board_steps_through_windows_and_streams(tmp_path, seed, precision):
    network, shape = local_network(seed)
    bundle = exported(network, shape, tmp_path, precision)
    np.save(tmp_path / "windows.npy", NOISE[:2, : shape[1]])
    assert bench(bundle, tmp_path / "windows.npy", port="virtual")["failures"] == []
    signal = np.concatenate(NOISE[:3, : shape[1]], axis=1)
    with connect(bundle, "virtual") as board:
        found = bundle.manifest.output.decode(board.run_stream(signal).outputs)[: 2 * WINDOW]
    expected = stream_model(BundleModel(bundle))(signal)[: 2 * WINDOW]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("smoothing", "precision"), [(0, "int8"), (151, "int8"), (5, "float32")])
def test_two_streams_share_the_engine_and_are_smoothed_as_on_the_desktop(tmp_path, smoothing, precision):
    network = nn.Sequential(nn.Conv1d(1, 4, 31, padding=15), nn.ReLU(), nn.Conv1d(4, 1, 9, padding=4), nn.Sigmoid())
    bundle = exported(network, (1, 1, WINDOW), tmp_path, precision, smoothing=smoothing)
    manifest, source = bundle.manifest, bundle.sketch_path / "src"
    core = [source / f"core/{name}.c" for name in ("step", "stepped_window", "model", "decision", "tensor")]
    engine = sorted([*source.glob("engines/native/*.[cS]"), *source.glob("model/*.c")])
    machine = Machine(
        build_program([Path(__file__).parents[3] / "arduino/src/engines/native/run_steps.c", *core, *engine], source)
    )
    signals = np.concatenate(NOISE[:5], axis=1)[:, : 20 * manifest.streaming.step]
    machine.received += signals.reshape(2, 20, -1).swapaxes(0, 1).tobytes()
    count = signals.shape[1] - manifest.streaming.lag - smoothing // 2
    machine.run(60, until_sent=2 * 4 * count)
    found = np.frombuffer(bytes(machine.sent), np.float32).reshape(count, 2).T
    run = stream_model(BundleModel(bundle))
    expected = smooth(np.stack([run(signal[None]) for signal in signals]), manifest.spec)
    np.testing.assert_allclose(found, expected[:, :count], rtol=0, atol=1e-5)


def test_the_export_notices_a_streaming_form_that_starts_wrongly(tmp_path):
    network, shape = local_network(0)
    manifest = exported(network, shape, tmp_path, "float32").manifest
    graph = pipeline.converted(pipeline.imported(network, shape), "float32")
    tracks = follow_time(graph, WINDOW)
    form = streaming_form(tracks, tracks.receptive_field.period)
    arguments = write_graph(form.graph), write_graph(graph), manifest, NOISE[:3, : shape[1]]
    check_streaming(form, *arguments)
    unpadded = dataclasses.replace(form.tables, stream_rows=form.tables.stream_rows[-1:])
    with pytest.raises(CheckError, match="streaming form changed the output"):
        check_streaming(dataclasses.replace(form, tables=unpadded), *arguments)


def test_a_model_that_stops_streaming_says_why_and_leaves_no_step_behind(tmp_path):
    network, shape = local_network(0)
    assert exported(network, shape, tmp_path, "float32").manifest == load_bundle(tmp_path).manifest
    assert json.loads((tmp_path / "manifest.json").read_text())["format_version"] == 2
    assert (tmp_path / "step.tflite").is_file()
    bundle = exported(network, shape, tmp_path, "float32", normalisation="zscore")
    assert "z-score" in bundle.manifest.details["not_streaming"]
    assert bundle.manifest.streaming is None
    assert not (tmp_path / "step.tflite").exists()
    with connect(bundle, "virtual") as board, pytest.raises(InputError, match="no streaming form"):
        board.run_stream(NOISE[0, : shape[1]])


@pytest.mark.parametrize("precision", ["int8", "float16"])
def test_ppg_live_is_benched_as_a_stream_on_a_labelled_recording(bundle_of, tmp_path, precision):
    bundle, seconds = bundle_of("ppg-live", precision), np.arange(4000) / 100
    spoilt = (seconds > 15) & (seconds < 25)
    pulse = (
        np.exp(np.sin(2 * np.pi * 1.2 * seconds))
        + 4 * spoilt * np.random.default_rng(0).normal(size=4000).cumsum() / 10
    )
    np.savetxt(tmp_path / "finger.csv", np.c_[pulse, spoilt], "%g", ",", header="ppg,label", comments="")
    reading = {"rate_hz": 100, "column": "ppg", "labels": "label"}
    result = bench(bundle, tmp_path / "finger.csv", port="virtual", **reading)
    streamed = result["streaming"]
    assert result["failures"] == []
    assert streamed["bit_exact"] or precision != "int8"
    assert streamed["dice"] == pytest.approx(streamed["dice_reference"], abs=0.03)
    assert streamed["dice"] > streamed["dice_all_artifact"]
    assert "stream's DICE" in dict(bench_rows(result))
    assert check_parity(bundle, "synthetic", windows=32)["failures"] == []
    if precision == "int8":
        assert result["static_ram_bytes"] <= 16 * 1024
        assert streamed["model_cycles_per_second"] <= 92_000
