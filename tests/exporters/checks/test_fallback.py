"""A model with a large int8 error falls back to int16 and then to float, says the cost, and is held to `bench`."""

import re

import numpy as np
import onnx
import pytest
import torch
from torch import nn

import smolk
from device_bench.bench.tolerance import is_close_enough
from exporters import export_model
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.bundle import Footprint
from exporters.checks.fallback import _best
from exporters.checks.held_out import Scorer, Trial
from exporters.checks.parity import check_parity, micro_outputs
from exporters.graph import Graph, Quantisation, execute, ops
from exporters.pipeline import prepare
from exporters.quantise.quantiser import float_layers, with_safe_softmax
from exporters.quantise.recipe import Folds, Recipe
from exporters.results import export_summary
from smolk_cli.tables.export import export_rows
from tests.exporters import pipeline
from tests.exporters.pipeline import Lambda
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.spec import SignalSpec


def noise(count, length=64, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 1, length)).astype(np.float32)


def exported(model, folder, windows, task="signal", **options):
    fields = {"rate_hz": 64, "window": windows.shape[-1], "task": task, "normalisation": "none"}
    return export_model(model.eval(), folder / "bundle", calibrate=windows, **fields, **options)


def detail_on_a_swell(size=300):
    """The middle layer carries a small signal on a large one, and the next takes the large one away again."""
    torch.manual_seed(0)

    def forward(x, first, swell, last):
        x = first(x).tanh()
        large = size * swell(x)
        return last((large + x) - large)

    return Lambda(forward, nn.Conv1d(1, 4, 5, padding=2), nn.Conv1d(4, 4, 1), nn.Conv1d(4, 1, 15, padding=7))


def exported_swell(size, folder, **options):
    return exported(detail_on_a_swell(size), folder, noise(32), **options)


@pytest.fixture(scope="module")
def widened(tmp_path_factory):
    return exported_swell(300, tmp_path_factory.mktemp("widened"))


@pytest.fixture(scope="module")
def island(tmp_path_factory):
    """Its detail is lost in 16 bits too."""
    return exported_swell(30_000, tmp_path_factory.mktemp("island"))


def test_int16_is_the_first_fallback(widened):
    fallback = export_summary(widened)["mended"]
    assert fallback["before"]["drift"] > 0.2 > 0.1 > fallback["after"]["drift"]
    assert {"/Add", "/Sub"} <= set(fallback["sixteen_bit_layers"])
    assert (fallback["float_layers"], fallback["float_macs"]) == ([], 0)
    assert fallback["int16_macs"] < widened.manifest.macs / 2
    assert check_parity(widened, Windows("other", noise(16, seed=1)))["failures"] == []
    result = smolk.bench(widened, Windows("other", noise(4, seed=1)), port="virtual")
    assert (result["failures"], result["bit_exact"]) == ([], True)


def test_the_fallback_can_be_turned_off(smolk, tmp_path):
    onnx.save(pipeline.to_onnx(detail_on_a_swell(), (1, 1, 64)), tmp_path / "m.onnx")
    np.save(tmp_path / "windows.npy", noise(16))
    flags = ["--rate", 64, "--task", "signal", "--normalisation", "none", "--calibrate", tmp_path / "windows.npy"]
    outcome = smolk("export", tmp_path / "m.onnx", "--out", tmp_path / "out", *flags, "--no-fallback", "--json")
    assert (outcome.code, outcome.json["int16_layers"], outcome.json["float_layers"]) == (0, [], [])
    assert "--no-fallback lets no layer be wider" in " ".join(outcome.err.split())


def test_compare_passes_the_choice_on(monkeypatch):
    def export(*_, fallback, **__):
        raise InputError(f"The fallback is {fallback}.")

    monkeypatch.setattr("exporters.export.export_model", export)
    with pytest.raises(InputError, match="The fallback is False"):
        smolk.compare("ppg-small", "synthetic", windows=2, fallback=False)


def test_int16_falls_back_to_float(tmp_path):
    fallback = export_summary(exported_swell(30_000, tmp_path, precision="int16"))["mended"]
    assert fallback["before"]["drift"] > 0.2 > 0.1 > fallback["after"]["drift"]
    assert {"/Add", "/Sub"} <= set(fallback["float_layers"])


def test_a_window_is_scored_at_ranges_that_were_measured_without_it():
    windows = noise(16)
    windows[5] *= 4
    graph = prepare(pipeline.imported(nn.Conv1d(1, 1, 1, bias=False), (1, 1, 64)).graph, [windows])
    trial = Scorer(Folds(graph, [windows]), SignalSpec(task="signal", rate_hz=64, window=64, classes=("y",)))(Recipe())
    seen = pipeline.port_of(trial.graph.output).decode(pipeline.in_micro(trial.graph, windows))
    truth = execute.run(graph, [windows])
    assert np.std(seen - truth) / truth.std() < 0.05 < 0.2 < trial.error


@pytest.mark.parametrize("seed", range(2))
def test_a_classifier_with_near_ties_keeps_its_labels_on_fresh_windows(seed, tmp_path):
    torch.manual_seed(seed)
    features = nn.Sequential(nn.Conv1d(1, 6, 5), nn.ReLU(), nn.Conv1d(6, 8, 3), nn.ReLU(), nn.AdaptiveAvgPool1d(1))
    model = nn.Sequential(features, nn.Flatten(), nn.Linear(8, 4))
    with torch.no_grad():
        model[2].bias -= model(torch.from_numpy(noise(64, seed=2))).mean(0)  # so that every class occurs
    bundle = exported(model.append(nn.Softmax(1)), tmp_path, noise(48), "classification")
    assert check_parity(bundle, Windows("other", noise(400, seed=1)), windows=400)["failures"] == []


def test_the_sensitive_layers_alone_stay_in_float(island):
    fallback = export_summary(island)["mended"]
    assert fallback["before"]["drift"] > 0.2 > 0.1 > fallback["after"]["drift"]
    assert 0 < fallback["float_macs"] < island.manifest.macs / 2
    assert {"/Add", "/Sub"} <= set(fallback["float_layers"])
    assert (island.manifest.inputs[0].dtype, island.manifest.output.dtype) == ("int8", "int8")
    assert check_parity(island, Windows("other", noise(16, seed=1)))["failures"] == []


def test_the_export_says_what_the_fallback_cost(widened, island):
    for bundle, title in ((widened, "layers widened to 16 bits"), (island, "layers kept in float")):
        rows, fallback = dict(export_rows(bundle)), export_summary(bundle)["mended"]
        ram = fallback["after"]["ram_bytes"] - fallback["before"]["ram_bytes"]
        assert "/Sub" in rows[title]
        assert re.search(r"estimate of \+[1-9][\d,]+ cycles", rows["what that cost"])
        assert f"{ram:+,} bytes of RAM" in rows["what that cost"]


def test_an_island_runs_on_the_board_in_steps_too(island):
    assert island.manifest.streaming
    assert smolk.bench(island, Windows("other", noise(4, seed=1)), port="virtual")["failures"] == []


@pytest.mark.parametrize("fault", ["one step everywhere", "one wild value"])
def test_an_islands_allowance_hides_no_fault(island, fault):
    def run(runner):
        return micro_outputs(runner, island.manifest, [noise(8, seed=1)])

    content, step = island.tflite_path.read_bytes(), island.manifest.output.scale
    expected, tied = run(MicroRunner(content)), run(MicroRunner(content, nudge=1e-4))
    assert (tied != expected).any()
    assert is_close_enough(island, tied, expected, run)
    wrong = expected + step * (1 if fault == "one step everywhere" else 8 * np.eye(*expected.shape))
    assert not is_close_enough(island, wrong, expected, run)


@pytest.mark.parametrize(("arenas", "chosen"), [((40, 44, 58), 2), ((40, 44, 70), 1), ((4, 4, 30), 2)])
def test_a_margin_is_not_bought_with_much_memory(arenas, chosen):
    ports = [ops.Input((), (1, 1, 1, size)) for size in arenas]
    trials = [
        Trial(Recipe(), Graph((port,), port), 0.0, 1.0, 0.0, risk, ())
        for port, risk in zip(ports, (0.9, 0.6, 0.3), strict=True)
    ]
    assert (
        _best(trials, lambda graph: {"native": Footprint(1024 * graph.output.size, 0, 0, True, ())}) is trials[chosen]
    )


def test_a_model_that_passes_is_left_alone(tmp_path):
    summary = export_summary(exported(nn.Conv1d(1, 1, 5, padding=2), tmp_path, noise(16)))
    assert (summary["mended"], summary["float_layers"]) == (None, [])


def test_rare_spikes_are_clipped_at_no_cost(tmp_path):
    torch.manual_seed(0)
    windows = noise(64)
    windows[::16, 0, 30] = 2000
    model = nn.Sequential(nn.Hardtanh(-3, 3), nn.Conv1d(1, 1, 5, padding=2))
    fallback = export_summary(exported(model, tmp_path, windows))["mended"]
    assert fallback["clipped_layers"]
    assert fallback["float_layers"] == []
    assert fallback["after"]["drift"] < 0.1 < fallback["before"]["drift"]


def test_small_shares_get_a_finer_softmax_that_stays_exact(tmp_path, monkeypatch):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Flatten(), nn.Linear(16, 64, bias=False), Lambda(lambda x: (x / 4).softmax(1)))
    bundle = exported(model, tmp_path, noise(128, 16), "regression")
    assert export_summary(bundle)["mended"]["sixteen_bit_layers"] == ["/2/Softmax"]
    assert (bundle.manifest.inputs[0].dtype, bundle.manifest.output.dtype) == ("int8", "float32")
    result = smolk.bench(bundle, Windows("other", noise(8, 16, seed=1)), port="virtual")
    assert (result["failures"], result["bit_exact"]) == ([], True)
    assert 0.5 < export_summary(bundle)["mended"]["after"]["estimated_cycles"] / result["cycles"] < 2
    monkeypatch.setattr("exporters.backends.tflite.interpreter.HAS_MICRO", False)
    assert smolk.bench(bundle, Windows("other", noise(8, 16, seed=1)), port="virtual")["failures"] == []


@pytest.mark.parametrize("tight", ["native", "tflm"])
def test_the_fallback_never_costs_a_model_its_place_on_the_board(tight, tmp_path, monkeypatch):
    def footprints(graph, **_):
        fits = {"native": True, "tflm": True, tight: not float_layers(graph)}
        return {engine: Footprint(0, 0, 0, fits=fits[engine], layers=()) for engine in fits}

    monkeypatch.setattr("exporters.pipeline.whole_window_footprints", footprints)
    with pytest.warns(SmolkWarning) as warned:
        assert export_summary(exported_swell(30_000, tmp_path))["float_layers"] == []
    assert any("error is large" in str(warning.message) for warning in warned)


def test_a_softmax_over_many_near_equal_values_runs_rightly(tmp_path):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Flatten(), nn.Linear(16, 1024), Lambda(lambda x: (x / 20).softmax(1)))
    bundle, data = exported(model, tmp_path, noise(32, 16), "classification"), Windows("other", noise(8, 16, seed=1))
    parity = check_parity(bundle, data)
    assert parity["failures"] == []
    assert parity["max_abs_error"] < 1e-5  # each probability is about 1e-3
    assert smolk.bench(bundle, data, port="virtual")["failures"] == []


@pytest.mark.parametrize(("length", "scale", "moved"), [(511, 0.01, False), (512, 0.01, True), (4, 1e-9, True)])
def test_an_int8_softmax_that_could_abort_runs_in_float(length, scale, moved):
    port = ops.Input((), (1, 1, 1, length), "x", Quantisation(scale, 0))
    graph = with_safe_softmax(Graph((port,), ops.activation(ops.Softmax, port).but(quant=ops.Softmax.fixed_scale)))
    assert bool(float_layers(graph)) == moved
    flat = np.zeros((1, length), np.float32)
    outputs = pipeline.port_of(graph.output).decode(pipeline.in_micro(graph, flat))
    np.testing.assert_allclose(outputs, 1 / length, atol=1 / 500)
