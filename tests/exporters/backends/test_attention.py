"""Attention is found however it is spelt, stores no scores, and gives the same bytes on every engine."""

import numpy as np
import onnx
import pytest
import torch
from onnx import numpy_helper
from torch import nn
from torch.nn import functional as f

import smolk
from exporters.backends.tflite.library import what_the_library_lacks
from exporters.backends.tflite.writer import write_graph
from exporters.graph import Graph, execute, ops
from tests.exporters import pipeline
from tests.exporters.pipeline import Lambda
from tinyml_smolk.datasets.windows import Windows

TOKENS = 10
SHAPE = (1, TOKENS, 6)
CAUSAL = torch.ones(TOKENS, TOKENS).triu(1).bool()


def by_hand(attend):
    """`attend` takes the queries, keys and values of two heads."""

    def forward(x, dense):
        return attend(*dense(x).reshape(1, TOKENS, 3, 2, 3).permute(2, 0, 3, 1, 4)).transpose(1, 2).flatten(2)

    return Lambda(forward, nn.Linear(6, 18))


def with_scores(change):
    return by_hand(lambda q, k, v: change(q @ k.transpose(-1, -2)).softmax(-1) @ v)


def as_keras_does(q, k, v):
    q, k, v = (x.transpose(1, 2) for x in (q, k, v))
    weights = torch.einsum("aecd,abcd->acbe", k, q * 0.6).softmax(-1)
    return torch.einsum("acbe,aecd->abcd", weights, v).transpose(1, 2)


def with_channels_first(x, *convolutions):
    q, k, v = (convolution(x.transpose(1, 2)) for convolution in convolutions)
    return v @ (k.transpose(1, 2) @ q).softmax(1)


def multi_head(call):
    return Lambda(call, nn.MultiheadAttention(6, 2, batch_first=True))


def onnx_node(text):
    tensor = f"float[1, {TOKENS}, 6]"
    model = onnx.parser.parse_model(
        f'<ir_version: 10, opset_import: ["": 23]> g ({tensor} x) => ({tensor} y) {{ {text} }}'
    )
    model.graph.initializer.append(numpy_helper.from_array(np.float32(np.eye(6, 2) - 0.3), "a"))
    return model


SPELLINGS = {
    "MultiheadAttention": lambda: multi_head(lambda x, heads: heads(x, x, x)[0]),
    "causal": lambda: multi_head(lambda x, heads: heads(x, x, x, attn_mask=CAUSAL, need_weights=False)[0]),
    "cross": lambda: multi_head(lambda x, heads: heads(x[:, :3], x.tanh(), x.tanh())[0]),
    "scaled_dot_product_attention": lambda: by_hand(f.scaled_dot_product_attention),
    "masked_fill": lambda: with_scores(lambda scores: (scores / 2).masked_fill(CAUSAL, -torch.inf)),
    "a gain for each head": lambda: with_scores(lambda scores: scores * torch.tensor([2.0, -1.0]).reshape(2, 1, 1)),
    "any bias": lambda: with_scores(lambda scores: scores + torch.arange(200.0).square().sin().reshape(2, 10, 10)),
    "a bias for each key": lambda: with_scores(lambda scores: scores + torch.arange(10.0).cos()),
    "masked twice": lambda: by_hand(
        lambda q, k, v: ((q @ k.transpose(-1, -2) - 1e9 * CAUSAL).softmax(-1) * ~CAUSAL) @ v
    ),
    "Keras's einsums": lambda: by_hand(as_keras_does),
    "channels first": lambda: Lambda(with_channels_first, *(nn.Conv1d(6, size, 1) for size in (2, 2, 5))),
    "ONNX": lambda: onnx_node("y = Attention<q_num_heads=3, kv_num_heads=3, is_causal=1>(x, x, x)"),
    "ONNX, grouped": lambda: onnx_node("k = MatMul(x, a) y = Attention<q_num_heads=3, kv_num_heads=1>(x, k, k)"),
}
LOOKALIKES = {
    "a gain for each key": lambda: with_scores(lambda scores: scores * torch.arange(10.0).cos()),
    "a softmax over the queries": lambda: by_hand(lambda q, k, v: (q @ k.transpose(-1, -2)).softmax(-2) @ v),
    "masked only afterwards": lambda: by_hand(lambda q, k, v: ((q @ k.transpose(-1, -2)).softmax(-1) * ~CAUSAL) @ v),
    "no softmax": lambda: by_hand(lambda q, k, v: (q @ k.transpose(-1, -2)) @ v),
}


def attention_in(graph):
    return [node for node in graph.nodes if isinstance(node, ops.Attention)]


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_becomes_one_operator(name):
    graph = pipeline.imported(SPELLINGS[name](), SHAPE).graph
    assert len(attention_in(graph)) == 1
    assert not any(isinstance(node, ops.MatMul | ops.Softmax) for node in graph.nodes)


@pytest.mark.parametrize("name", LOOKALIKES)
def test_other_products_stay_as_they_are(name):
    assert not attention_in(pipeline.imported(LOOKALIKES[name](), SHAPE).graph)


def test_queries_keys_and_values_come_straight_from_layers_of_their_own():
    (attention,) = attention_in(pipeline.imported(SPELLINGS["causal"](), SHAPE).graph)
    assert [type(node) for node in set(attention.inputs)] == [ops.Conv] * 3
    assert attention.bias.values.size == 2 * TOKENS - 1


def test_the_spellings_run_alike_on_both_engines():
    names = ("causal", "cross", "any bias", "a bias for each key", "channels first")
    model = Lambda(lambda x, *all: torch.cat([one(x).flatten(1) for one in all], 1), *(SPELLINGS[x]() for x in names))
    case = pipeline.imported(model, SHAPE, count=16)
    graphs = [pipeline.check_int8(case, error_limit=0.04), pipeline.check_float(case)]
    assert [what_the_library_lacks(write_graph(graph)) for graph in graphs] == [[], []]


@pytest.mark.parametrize(
    ("heads", "queries", "keys", "depth", "gain"), [(2, 67, 601, 5, 1.0), (1, 3, 1100, 4, 0.01), (3, 4, 1, 1, 1e9)]
)
def test_int8_is_exact_at_awkward_sizes(heads, queries, keys, depth, gain, monkeypatch):
    port = ops.Input((), (1, 1, queries + 2 * keys, heads * depth), "x")
    ends = (0, queries, queries + keys, queries + 2 * keys)
    operands = tuple(ops.crop(port, 2, ends[place], ends[place + 1]) for place in range(3))
    graph = Graph((port,), ops.Attention(operands, operands[0].shape, "attention", heads=heads, gain=gain))
    windows = np.random.default_rng(0).normal(1, 1, (4, *port.shape[1:])).astype(np.float32)
    converted = pipeline.check_int8(pipeline.Case(graph, windows, execute.run(graph, [windows])))
    expected = pipeline.in_micro(converted, windows[:1])
    monkeypatch.setattr("exporters.backends.tflite.interpreter.HAS_MICRO", False)
    np.testing.assert_array_equal(pipeline.in_micro(converted, windows[:1]), expected)


def test_a_long_encoder_needs_less_memory_than_one_head_of_scores(tmp_path):
    torch.manual_seed(0)
    layer, length = nn.TransformerEncoderLayer(8, 2, 8, 0, batch_first=True), 160
    model = Lambda(
        lambda x, conv, layer: layer(conv(x).transpose(1, 2))[..., :1].transpose(1, 2), nn.Conv1d(1, 8, 1), layer
    )
    windows = np.random.default_rng(0).normal(size=(18, 1, length)).astype(np.float32)
    fields = {"rate_hz": 50, "window": length, "task": "signal", "normalisation": "none"}
    bundle = smolk.export(model.eval(), tmp_path / "bundle", calibrate=windows[2:], **fields)
    assert max(needs.arena_bytes for needs in bundle.manifest.engines.values()) < length**2
    parity = smolk.parity(bundle, Windows("other", windows[:2]))
    assert parity["failures"] == []
    assert any("Softmax" in layer["name"] and layer["error"] < 0.2 for layer in parity["layers"])
    result = smolk.bench(bundle, Windows("other", windows[:2]), port="virtual")
    assert (result["failures"], result["bit_exact"]) == ([], True)
