"""A receptive field is read from a graph's structure, and our own networks state the same one."""

import numpy as np
import onnx
import pytest
import torch
from torch import nn

from exporters.backends.tiling import tile
from exporters.graph import TIME, Graph, Node, Window, execute, ops
from exporters.graph.table import operators_in
from exporters.receptive_field import onnx_receptive_field, with_receptive_field
from tests.exporters.local_networks import SPOILERS, WINDOW, local_network
from tests.exporters.pipeline import Lambda, to_onnx
from tinyml_smolk.inference.local_models import local_model, stream_model
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.live import LiveSegmenter
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.models.segmenter import SmolkSegmenter
from tinyml_smolk.spec import ONNX_METADATA_KEY, SignalSpec


def saved(network, shape, path, normalisation="none"):
    model, channels = to_onnx(network, shape), tuple("ab"[: shape[1]])
    spec = SignalSpec("segmentation", 64, shape[2], channels, normalisation=normalisation)
    onnx.helper.set_model_props(model, {ONNX_METADATA_KEY: spec.to_json()})
    onnx.save(model, path)
    return with_receptive_field(OnnxModel(path))


def test_the_receptive_field_of_known_layers():
    causal = nn.Sequential(nn.ZeroPad1d((8, 0)), nn.Conv1d(1, 2, 5, dilation=2), nn.Conv1d(2, 1, 3, padding=1))
    assert onnx_receptive_field(to_onnx(causal, (1, 1, 64)), 64) == (9, 1, 1)
    pooled = nn.Sequential(nn.MaxPool1d(4), nn.Upsample(scale_factor=4))
    assert onnx_receptive_field(to_onnx(pooled, (1, 1, 64)), 64) == (3, 3, 4)


@pytest.mark.parametrize("operator", operators_in(Node))
def test_an_operator_that_can_be_tiled_states_its_receptive_field(operator):
    assert operator.can_tile is Node.can_tile or operator.receptive_field is not Node.receptive_field


@pytest.mark.parametrize("count", [2, 5, 12])
def test_tiles_cut_by_the_receptive_fields_equal_the_whole(count):
    random, signal = np.random.default_rng(count), ops.Input((), (1, 1, 64, 2))
    x = ops.conv(signal, random.normal(size=(3, 1, 4, 2)), window=Window(dilation=(1, 2), pads=((0, 0), (5, 1))))
    x = ops.gather(ops.crop(x, TIME, 3, 60, 2), TIME, random.integers(29, size=24))
    graph = Graph((signal,), ops.reshape(x, (1, 1, 36, 2)))
    windows = [random.normal(size=(2, 64, 2)).astype(np.float32)]
    tiled = tile(graph, graph.output, count)
    assert len(tiled.nodes) > 2 * len(graph.nodes)
    np.testing.assert_allclose(execute.run(tiled, windows), execute.run(graph, windows), atol=1e-5)


@pytest.mark.parametrize("network", [SmolkSegmenter((2, 2, 2)), SmolkSegmenter((0, 1, 2)), LiveSegmenter(2, 3)])
def test_our_networks_state_the_receptive_field_of_their_graphs(network):
    for weights in network.parameters():
        nn.init.normal_(weights)
    assert network.receptive_field == onnx_receptive_field(to_onnx(network.eval(), (1, 1, 512)), 512)


@pytest.mark.parametrize("tied", [lambda x: x.reshape(1, 1, 100), lambda x: x + (torch.arange(100) == 99)])
def test_a_graph_that_is_tied_to_its_length_runs_on_whole_windows(tmp_path, tied):
    model = saved(nn.Sequential(nn.Conv1d(1, 1, 9, padding=4), Lambda(tied)), (1, 1, 100), tmp_path / "model.onnx")
    assert model.receptive_field == (4, 4, 1)
    assert local_model(model) is None


@pytest.mark.parametrize("seed", range(30))
def test_a_stream_equals_the_network_on_the_whole_signal(tmp_path, seed):
    network, shape = local_network(seed)
    signal = np.random.default_rng(seed).normal(size=(shape[1], 1000 + seed)).astype(np.float32)
    with torch.no_grad():
        expected = network(torch.tensor(np.pad(signal, ((0, 0), (0, 4 * WINDOW - signal.shape[1])))[None]))
    run = stream_model(saved(network, shape, tmp_path / "model.onnx"))
    np.testing.assert_allclose(run(signal), expected.ravel()[: signal.shape[1]], atol=1e-5)


@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.parametrize("seed", range(2))
def test_a_graph_that_is_not_local_is_never_taken_for_local(tmp_path, spoiler, seed):
    network, shape = local_network(seed, Lambda(SPOILERS[spoiler]))
    path = tmp_path / "model.onnx"
    model = saved(network, shape, path)
    assert model.receptive_field is None
    assert (stream_model(model), local_model(model)) == (None, None)


def test_a_z_score_rules_out_a_stream_but_not_part_of_a_window(tmp_path):
    network, path = nn.Sequential(nn.Conv1d(1, 1, 9), nn.ZeroPad1d((6, 2)), nn.Sigmoid()), tmp_path / "model.onnx"
    model = saved(network, (1, 1, 100), path, "zscore")
    windows = np.random.default_rng(0).normal(size=(2, 1, 100)).astype(np.float32)
    assert stream_model(model) is None
    for start, stop in ((0, 1), (3, 40), (50, 60), (99, 100)):
        expected = network(torch.tensor(windows))[:, 0, start:stop].detach()
        np.testing.assert_allclose(local_model(model)(windows, start, stop), expected, atol=1e-6)


@pytest.mark.parametrize("length", [1, 100, 5001])
def test_ppg_live_streams_as_it_runs_on_the_whole_signal(length):
    model, signal = load_model("ppg-live"), np.random.default_rng(0).normal(size=(1, length)).astype(np.float32)
    expected = model.predict(np.pad(signal, ((0, 0), (0, 6000 - length)))[None])[0, :length]
    np.testing.assert_allclose(stream_model(model)(signal), expected, atol=1e-5)
