"""A model with a large int8 error falls back to float, says what that cost, and is still held to `bench`."""

import numpy as np
import pytest
import torch
from torch import nn

import smolk
from device_bench.bench.tolerance import is_close_enough
from exporters import export_model
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.bundle import Footprint
from exporters.checks.parity import check_parity, micro_outputs
from exporters.graph import Graph, Quantisation, ops
from exporters.quantise.quantiser import float_layers, with_safe_softmax
from exporters.results import export_summary
from smolk_cli.tables.export import export_rows
from tests.exporters import pipeline
from tests.exporters.pipeline import Lambda
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import SmolkWarning


def noise(count, length=64, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 1, length)).astype(np.float32)


def exported(model, folder, windows, task="signal", **options):
    fields = {"rate_hz": 64, "window": windows.shape[-1], "task": task, "normalisation": "none"}
    return export_model(model.eval(), folder / "bundle", calibrate=windows, **fields, **options)


def detail_on_a_swell():
    """The middle layer carries a small signal on a large one, and the next takes the large one away again."""
    torch.manual_seed(0)

    def forward(x, first, swell, last):
        x = first(x).tanh()
        large = 300 * swell(x)
        return last((large + x) - large)

    return Lambda(forward, nn.Conv1d(1, 4, 5, padding=2), nn.Conv1d(4, 4, 1), nn.Conv1d(4, 1, 15, padding=7))


@pytest.fixture(scope="module")
def island(tmp_path_factory):
    return exported(detail_on_a_swell(), tmp_path_factory.mktemp("island"), noise(32))


def test_the_sensitive_layers_alone_stay_in_float(island):
    fallback = export_summary(island)["mended"]
    assert fallback["before"]["drift"] > 0.2 > 0.1 > fallback["after"]["drift"]
    assert 0 < fallback["float_macs"] < island.manifest.macs / 2
    assert {"/Add", "/Sub"} <= set(fallback["float_layers"])
    assert (island.manifest.inputs[0].dtype, island.manifest.output.dtype) == ("int8", "int8")
    assert check_parity(island, Windows("other", noise(16, seed=1)))["failures"] == []


def test_the_export_says_what_the_fallback_cost(island):
    rows = dict(export_rows(island))
    assert "/Sub" in rows["layers kept in float"]
    assert "of the MACs run in float" in rows["what that cost"]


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


def test_close_classes_get_a_finer_softmax_that_stays_exact(tmp_path, monkeypatch):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Flatten(), nn.Linear(16, 5, bias=False), Lambda(lambda x: (x / 100).softmax(1)))
    bundle = exported(model, tmp_path, noise(128, 16), "classification")
    assert export_summary(bundle)["mended"]["sixteen_bit_layers"] == ["/2/Softmax"]
    assert (bundle.manifest.inputs[0].dtype, bundle.manifest.output.dtype) == ("int8", "float32")
    result = smolk.bench(bundle, Windows("other", noise(8, 16, seed=1)), port="virtual")
    assert (result["failures"], result["bit_exact"]) == ([], True)
    monkeypatch.setattr("exporters.backends.tflite.interpreter.HAS_MICRO", False)
    assert smolk.bench(bundle, Windows("other", noise(8, 16, seed=1)), port="virtual")["failures"] == []


def test_the_fallback_never_costs_a_model_its_place_on_the_board(tmp_path, monkeypatch):
    def footprint(graph, **_):
        return Footprint(0, 0, 0, fits=not float_layers(graph), layers=())

    monkeypatch.setattr("exporters.pipeline.native_footprint", footprint)
    with pytest.warns(SmolkWarning, match="error is large"):
        assert export_summary(exported(detail_on_a_swell(), tmp_path, noise(16)))["float_layers"] == []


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
