"""Norms, attention, functions and spectra, as PyTorch's two exporters and Keras write them."""

import numpy as np
import onnx
import pytest
import torch
from onnx import numpy_helper
from torch import nn
from torch.nn import functional as f

from exporters.backends.tflite.arena import library_arena_bytes
from exporters.backends.tflite.library import what_the_library_lacks
from exporters.backends.tflite.writer import write_graph
from exporters.graph import ops
from tests.exporters import pipeline
from tests.exporters.pipeline import Lambda, to_onnx

SHAPE = (1, 4, 18)
CAUSAL = torch.ones(18, 18).triu(1).bool()


def on_features(function, *layers):
    """`function` gets a convolution's output, which lies channels last, and not the model's input."""
    return Lambda(lambda x, conv, *rest: function(conv(x), *rest), nn.Conv1d(4, 4, 3, padding=1), *layers)


def on_tokens(function, *layers):
    return on_features(lambda x, *rest: function(x.transpose(1, 2), *rest), *layers)


def with_gains(norm):
    nn.init.uniform_(norm.weight, 0.5, 1.5)
    nn.init.uniform_(norm.bias, -0.5, 0.5)
    return norm


def keras_layer_norm(x):
    mean = x.mean(-1, keepdim=True)
    gain = ((x - mean).pow(2).mean(-1, keepdim=True) + 1e-2).sqrt().reciprocal() * torch.arange(1.0, 5.0)
    return x * gain + (0.5 - mean * gain)


def attention_by_hand(x, dense):
    query, key, value = dense(x).reshape(1, 18, 3, 2, 3).permute(2, 0, 3, 1, 4)
    weights = (query @ key.transpose(-1, -2)).masked_fill(CAUSAL, -torch.inf).softmax(-1)
    return (weights @ value).transpose(1, 2).flatten(2)


def assigned(x):
    y = x.clone()
    y[:, 1:3] = x[:, :2].tanh()
    return y


def on_epochs(x, *layers):
    return nn.Sequential(*layers)(x.unflatten(2, (3, 6)).transpose(1, 2).flatten(0, 1)).unsqueeze(0)


def band_power(x):
    spectrum = torch.stft(x[0], 8, 3, window=torch.hann_window(8), return_complex=False)
    return spectrum.pow(2).sum(-1).unsqueeze(0)


LAYERS = {
    "layer norm": lambda: on_tokens(lambda x, norm: norm(x), with_gains(nn.LayerNorm(4, eps=1e-2))),
    "layer norm over everything": lambda: on_features(lambda x, norm: norm(x), with_gains(nn.LayerNorm((4, 18)))),
    "Keras's layer norm": lambda: on_tokens(keras_layer_norm),
    "RMS norm": lambda: on_tokens(lambda x: x * torch.rsqrt(x.pow(2).mean(-1, keepdim=True) + 1e-2)),
    "instance norm": lambda: on_features(lambda x, norm: norm(x), with_gains(nn.InstanceNorm1d(4, affine=True))),
    "group norm": lambda: on_features(lambda x, norm: norm(x), with_gains(nn.GroupNorm(2, 4))),
    "z-score": lambda: Lambda(lambda x: (x - x.mean(-1, keepdim=True)) / (x.std(-1, keepdim=True) + 1e-8)),
    "unit length": lambda: on_features(lambda x: f.normalize(x, dim=2)),
    "variance": lambda: on_features(lambda x: x.var(-1) + x.amin(-1) + x.norm(1, -1) / 8),
    "log-sum-exp": lambda: on_features(lambda x: x.logsumexp(1)),
    "log softmax": lambda: on_features(lambda x: x.log_softmax(1)),
    "encoder": lambda: on_tokens(lambda x, layer: layer(x), nn.TransformerEncoderLayer(4, 2, 8, 0, "gelu", 1e-2, True)),
    "masked attention": lambda: on_tokens(
        lambda x, heads: heads(x, x, x, attn_mask=CAUSAL)[0], nn.MultiheadAttention(4, 2, batch_first=True)
    ),
    "attention by hand": lambda: on_tokens(attention_by_hand, nn.Linear(4, 18)),
    "class token": lambda: on_tokens(lambda x: torch.cat([torch.ones(1, 1, 4), x], 1)[:, :5]),
    "covariance": lambda: on_features(lambda x: x @ x.transpose(1, 2) / 8),
    "product with gates": lambda: on_features(lambda x: x @ x.sigmoid().transpose(1, 2) / 8),
    "constant on the left": lambda: on_features(lambda x: torch.arange(12.0).reshape(3, 4).cos() @ x),
    "einsum gate": lambda: on_features(lambda x: torch.einsum("bct,bc->bct", x, x.mean(-1).sigmoid())),
    "einsum of three": lambda: on_features(lambda x: torch.einsum("bct,bdt,de->bec", x, x, torch.eye(4, 2) - 0.3)),
    "einsum by channel": lambda: on_features(
        lambda x: torch.einsum("...ct,ctk->...kc", x, torch.arange(144.0).reshape(4, 18, 2).sin())
    ),
    "einsum of steps": lambda: on_features(lambda x: torch.einsum("bct,bct->bt", x, x.tanh())),
    "six axes": lambda: on_features(lambda x: x.reshape(1, 2, 2, 3, 3, 2).permute(0, 5, 2, 4, 1, 3).tanh().sum(3)),
    "outer product": lambda: on_features(lambda x: x[:, :, None, :3, None] * x[:, None, :2, None, :2]),
    "patches": lambda: on_features(lambda x: x.unfold(2, 6, 4)),
    "epochs in the batch": lambda: on_features(
        on_epochs, nn.Conv1d(4, 3, 3, padding=1), nn.MaxPool1d(2), nn.ConvTranspose1d(3, 2, 2, 2), nn.AvgPool1d(3, 1, 1)
    ),
    "3-D layers": lambda: nn.Sequential(
        nn.Unflatten(2, (3, 2, 3)),
        nn.Conv3d(4, 4, (3, 2, 2), padding=1, groups=2),
        nn.MaxPool3d(2, (2, 1, 1), (1, 0, 0)),
        nn.AvgPool3d((2, 1, 2), 1),
    ),
    "assignment": lambda: on_features(assigned),
    "constant padding": lambda: on_features(lambda x: f.pad(x, (2, -1, 0, 1), value=0.7)),
    "padded tokens": lambda: on_tokens(lambda x: f.pad(x, (0, 1, 2, 0))),
    "dilated max pool": lambda: nn.MaxPool1d(3, 2, 1, dilation=2, ceil_mode=True),
    "larger and smaller": lambda: on_features(lambda x: torch.maximum(x, x.flip(1)) + torch.minimum(x, x[:, :1])),
    "constant mask": lambda: on_features(lambda x: torch.where(CAUSAL[:4], x, -x.tanh()).masked_fill(CAUSAL[9], 0.5)),
    "running sum": lambda: on_features(lambda x: x.cumsum(2) / 4),
    "band power": lambda: Lambda(band_power),
    "log power": lambda: on_features(lambda x: f.avg_pool1d(x * x, 9, 3).clamp(1e-7, 1e4).log()),
}
FUNCTIONS = {
    "softplus": nn.Softplus,
    "Mish": nn.Mish,
    "softsign": nn.Softsign,
    "CELU": lambda: nn.CELU(0.7),
    "log sigmoid": nn.LogSigmoid,
    "powers": lambda: Lambda(lambda x: x**3 / 8 + (x.abs() + 0.5) ** -1.5 + 1.5**x),
    "Gaussian": lambda: Lambda(lambda x: (-x * x).exp()),
    "waves": lambda: Lambda(lambda x: (3 * x).sin() + x.cos()),
    "signed root": lambda: Lambda(lambda x: x.sign() * x.abs().sqrt()),
    "choice": lambda: Lambda(lambda x: torch.where((x > 0) & ~(x >= 1), x, x * x)),
    "quotient": lambda: Lambda(lambda x: x / (1 + x.flip(2).abs())),
}
CASES = LAYERS | FUNCTIONS
# What only the newer exporter can write.
NEWER = {
    "adaptive pools": lambda x: f.adaptive_avg_pool1d(x, 5),
    "spectrum": lambda x: torch.fft.rfft(x).abs(),
    "fused attention": lambda x: f.scaled_dot_product_attention(*[x.unflatten(1, (2, 2))] * 3, is_causal=True),
}
# Nodes that PyTorch does not write: the text of a graph from x to y, and the shape of each random constant.
WRITTEN = {
    "y = GroupNormalization<num_groups=2>(x, a, b)": {"a": (4,), "b": (4,)},
    "y = RMSNormalization(x, a)": {"a": (18,)},
    "y = LpNormalization<axis=1, p=1>(x)": {},
    "y = MeanVarianceNormalization<axes=[2]>(x)": {},
    "y = AveragePool<kernel_shape=[3], dilations=[2], pads=[2, 1]>(x)": {},
    'y = ConvTranspose<strides=[2], auto_pad="SAME_UPPER">(x, a)': {"a": (4, 2, 5)},
    "y = ConvTranspose<strides=[2], output_shape=[36]>(x, a)": {"a": (4, 2, 5)},
    "y = Attention<q_num_heads=3, kv_num_heads=3, is_causal=1>(x, x, x)": {},
    "k = MatMul(x, a) y = Attention<q_num_heads=6, kv_num_heads=2>(x, k, k, b)": {"a": (18, 6), "b": (4, 4)},
    "m = Flatten<axis=2>(x) y = Gemm<transA=1, alpha=0.5>(m, m, a)": {"a": (18, 1)},
    "y = MatMul(x, a)": {"a": (18,)},
    'y = Einsum<equation="bct,kc">(x, a)': {"a": (3, 4)},
    "t = ThresholdedRelu<alpha=0.3>(x) u = Trilu<upper=0>(x) y = Mean(t, u, a)": {"a": (4, 1)},
    "s = ReduceSumSquare(x) y = ReduceLogSum(s)": {},
    "m = Relu(x) e = Equal(m, x) l = Less(x, a) o = Or(e, l) y = Cast<to=1>(o)": {"a": (18,)},
}


def side_by_side(builders):
    """tanh brings all branches to one range, so that each counts in the comparison."""
    return Lambda(
        lambda x, *layers: torch.cat([torch.tanh(layer(x) / 4).flatten(1) for layer in layers], 1),
        *(build() for build in builders),
    ).eval()


@pytest.mark.parametrize("name", CASES)
def test_float_graph_equals_onnx_runtime(name):
    assert pipeline.imported(CASES[name](), SHAPE).reference.std() > 0


def test_the_newer_exporter_spells_them_otherwise():
    builders = [build for name, build in CASES.items() if name != "band power"]
    model = side_by_side([*builders, *(lambda function=function: on_features(function) for function in NEWER.values())])
    assert pipeline.imported(to_onnx(model, SHAPE, dynamo=True), SHAPE, count=2).reference.std() > 0


@pytest.mark.parametrize("text", WRITTEN)
def test_nodes_of_other_exporters(text):
    model = onnx.parser.parse_model(
        f'<ir_version: 10, opset_import: ["": 23]> g (float[1, 4, 18] x) => (float[] y) {{ {text} }}'
    )
    model.graph.output[0].type.tensor_type.ClearField("shape")
    for name, shape in WRITTEN[text].items():
        values = np.random.default_rng(len(shape)).normal(size=shape).astype(np.float32)
        model.graph.initializer.append(numpy_helper.from_array(values, name))
    assert pipeline.imported(model, SHAPE).reference.std() > 0


@pytest.mark.parametrize("part", range(4))
def test_both_engines_in_every_precision(part):
    case = pipeline.imported(side_by_side(list(CASES.values())[part::4]), SHAPE, count=32)
    graphs = [pipeline.check_int8(case), pipeline.check_float(case, "float16" if part % 2 else "float32")]
    assert [what_the_library_lacks(write_graph(graph)) for graph in graphs] == [[], []]


def test_a_chain_of_functions_is_one_table_in_int8():
    graph = pipeline.check_int8(pipeline.imported(nn.Sequential(nn.Conv1d(4, 301, 1), nn.Mish()), SHAPE))
    computing = [type(node) for node in graph.nodes if node.inputs and not node.keeps_scale]
    assert computing == [ops.Conv, ops.LookupTable]
    assert library_arena_bytes(write_graph(graph)) < 6 * graph.output.size  # the table is read in parts


def test_norms_and_residuals_move_no_tokens():
    model = on_tokens(lambda x, norm, dense: norm(x + dense(x)).mean(1), nn.LayerNorm(4), nn.Linear(4, 4))
    graph = pipeline.converted(pipeline.imported(model, SHAPE), "float32")
    assert sum(isinstance(node, ops.Transpose) for node in graph.nodes) == 1  # the input's


def test_float16_keeps_an_epsilon_that_it_could_not_hold():
    case = pipeline.imported(Lambda(lambda x: x / (x.pow(2).mean(-1, keepdim=True) + 1e-12).sqrt()), SHAPE)
    flat = np.zeros_like(case.windows[:1])
    np.testing.assert_array_equal(pipeline.in_micro(pipeline.converted(case, "float16"), flat + 1e-9) < 0.01, True)


def test_attention_also_runs_where_tflite_micro_has_no_wheel(monkeypatch):
    case = pipeline.imported(CASES["encoder"]().eval(), SHAPE)
    graph = pipeline.converted(case, "int8")
    expected = pipeline.in_micro(graph, case.windows)
    monkeypatch.setattr("exporters.backends.tflite.interpreter.HAS_MICRO", False)
    np.testing.assert_array_equal(pipeline.in_micro(graph, case.windows), expected)
    outputs = pipeline.port_of(graph.output).decode(pipeline.in_micro(graph, case.windows))
    assert np.std(outputs - case.reference) < 0.12 * case.reference.std()
