"""Seeded random networks: float equals ONNX Runtime, and native integers equal TFLite Micro byte for byte."""

import random

import numpy as np
import pytest
import torch
from torch import nn

from exporters.backends.streaming.hopping import hop_form
from exporters.backends.tflite.cmsis_layout import for_cmsis
from exporters.backends.tflite.writer import write_graph
from exporters.backends.tiling import _can_tile, tile
from exporters.checks.streaming import run_hops
from exporters.graph import ops
from exporters.pipeline import prepare
from exporters.quantise.levels import measure
from exporters.quantise.quantiser import float_layers, to_int8
from tests.exporters import pipeline
from tests.exporters.pipeline import Lambda
from tinyml_smolk.spec import SignalSpec

ACTIVATIONS = (nn.ReLU, nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.ELU, nn.Tanh, nn.Sigmoid, nn.Hardswish, nn.Identity)


def random_conv(draw, channels, time):
    groups = draw.choice([count for count in (1, 1, 2, channels) if channels % count == 0])
    dilation, stride = draw.choice([1, 1, 1, 2, 3]), draw.choice([1, 1, 2, 3, 4])
    kernel = draw.randint(1, max(1, min(time // dilation, 90 if channels == 1 else 7)))
    pads = nn.ConstantPad1d((draw.randint(0, kernel), draw.randint(0, kernel)), 0.0)
    conv = nn.Conv1d(channels, groups * draw.randint(1, 5), kernel, stride, 0, dilation, groups, draw.random() < 0.8)
    return nn.Sequential(pads, conv, draw.choice(ACTIVATIONS)())


def random_layer(draw, channels, time):
    def same(outputs):
        return nn.Sequential(
            nn.Conv1d(channels, outputs, 2 * draw.randint(0, 8) + 1, padding="same"), draw.choice(ACTIVATIONS)()
        )

    start, stride = draw.randint(0, time // 4), draw.randint(1, 3)
    choices = [
        *[lambda: random_conv(draw, channels, time)] * 4,
        lambda: nn.BatchNorm1d(channels),
        lambda: nn.ConvTranspose1d(channels, draw.randint(1, 4), draw.randint(1, 5), stride),
        lambda: draw.choice([nn.MaxPool1d, nn.AvgPool1d])(3, stride, draw.randint(0, 1)),
        lambda: nn.Upsample(scale_factor=draw.choice([1.5, 2]), mode=draw.choice(["nearest", "linear"])),
        lambda: Lambda(lambda x: x[..., start::stride]),
        lambda: Lambda(lambda x, body: x + body(x), same(channels)),
        lambda: Lambda(lambda x, gate: x * gate(x), same(draw.choice([1, channels]))),
        lambda: Lambda(lambda x, a, b: torch.cat([a(x), b(x)], 1), same(2), same(3)),
        lambda: nn.Conv1d(channels, 1, 1),
    ]
    return draw.choice(choices)().eval()


def random_case(seed):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    shape = (1, draw.choice([1, 1, 2, 3]), draw.randint(40, 200))
    x, layers = torch.zeros(shape), []
    while len(layers) < 6 and x.shape[2] >= 8:
        layers.append((random_layer if layers else random_conv)(draw, *x.shape[1:]))
        x = layers[-1](x)
    if draw.random() < 0.3:
        layers += [nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(x.shape[1], 4), nn.Softmax(1)]
    return pipeline.imported(nn.Sequential(*layers), shape)


@pytest.mark.parametrize("seed", range(60))
def test_rewrites_equal_onnx_runtime(seed):
    assert random_case(seed).graph.macs > 0


def check_tiles(graph, case, count):
    end = next(
        node
        for node in reversed(graph.nodes)
        if _can_tile(node) and node.shape[2] > 1 and not isinstance(node, ops.Reshape)
    )
    tiled = for_cmsis(tile(graph, end, count))
    np.testing.assert_array_equal(pipeline.in_micro(tiled, case.windows), pipeline.in_micro(graph, case.windows))


@pytest.mark.parametrize("seed", range(12))
def test_engines_agree_with_and_without_tiles(seed):
    case = random_case(seed)
    graph = pipeline.check_int8(case, error_limit=0.5)
    check_tiles(graph, case, 2 + seed % 4)
    if seed % 3 == 0:
        pipeline.check_float(case)


def check_with_int16(graph, case):
    # The last window is far outside the calibrated range, so that every clamp is exercised.
    windows = np.concatenate([case.windows[:2], 8 * case.windows[2:3]])
    if not float_layers(graph):
        pipeline.assert_same_bytes_everywhere(graph, windows)
        return
    # Float kernels sum in another order, so a value can round the other way as it leaves them.
    decode = pipeline.port_of(graph.output).decode
    found, expected = (decode(run(graph, case.windows[:2])) for run in (pipeline.in_native, pipeline.in_micro))
    pipeline.assert_close(found, expected, 2e-3)


@pytest.mark.parametrize("seed", range(12, 20))
def test_int16_engines_agree_and_are_near_float(seed):
    case = random_case(seed)
    graph = pipeline.converted(case, "int16")
    check_with_int16(graph, case)
    check_tiles(graph, case, 3)
    assert pipeline.error_against_onnx(graph, case) < 0.03


@pytest.mark.parametrize("seed", range(20, 26))
def test_any_layers_of_an_int8_model_can_be_int16(seed):
    case, draw = random_case(seed), random.Random(seed)
    prepared = prepare(case.graph, [case.windows])
    chosen = [node for node in prepared.nodes if draw.random() < 0.5]
    graph = to_int8(prepared, measure(prepared, [case.windows]), in_int16=chosen)
    assert {8, 16} <= {node.bits for node in graph.nodes}
    check_with_int16(graph, case)
    assert pipeline.error_against_onnx(graph, case) < 0.5


def unpadded_layer(draw, channels):
    def valid(outputs, kernel, **options):
        return nn.Sequential(nn.Conv1d(channels, outputs, kernel, **options), draw.choice(ACTIVATIONS)())

    choices = [
        valid(draw.randint(1, 6), draw.randint(1, 5), dilation=draw.randint(1, 3)),
        valid(draw.randint(1, 6), draw.randint(1, 5), stride=2),
        valid(channels, draw.randint(2, 7), groups=channels),
        draw.choice([nn.MaxPool1d, nn.AvgPool1d])(draw.randint(2, 3), draw.randint(1, 2)),
        nn.BatchNorm1d(channels),
        Lambda(lambda x, body: x[..., 1:-3] + body(x), valid(channels, 5)),
        Lambda(lambda x, a, b: torch.cat([a(x), b(x)[..., 2:]], 1), valid(2, 4), valid(3, 2)),
    ]
    return draw.choice(choices).eval()


def random_hop_case(seed):
    """Unpadded layers, then any layers, then a head. The hop is a multiple of the unpadded layers' strides, or not."""
    draw = random.Random(seed)
    torch.manual_seed(seed)
    shape = (1, draw.choice([1, 2, 3]), draw.randint(90, 160))
    layers = [nn.Conv1d(shape[1], draw.randint(2, 5), draw.randint(2, 9))]
    x, unpadded = layers[0](torch.zeros(shape)), draw.randint(1, 4)
    while len(layers) < 5 and x.shape[2] >= 16:
        layers.append(unpadded_layer(draw, x.shape[1]) if len(layers) <= unpadded else random_layer(draw, *x.shape[1:]))
        x = layers[-1](x)
    head = draw.choice([nn.AdaptiveAvgPool1d(1), nn.Identity(), Lambda(lambda x: x[..., -1:])])
    layers += [head, nn.Flatten(), nn.Linear(head(x).numel(), 3)]
    return pipeline.imported(nn.Sequential(*layers), shape, count=4), draw.choice([1, 3, 4, 8, 16, 24])


@pytest.mark.parametrize("seed", range(24))
def test_hops_equal_whole_windows(seed):
    case, hop = random_hop_case(seed)
    graph = pipeline.converted(case, ("int8", "int8", "int16", "float32")[seed % 4])
    channels, window = case.windows.shape[1:]
    spec = SignalSpec("regression", 50, window, tuple("abc"[:channels]), classes=("x", "y", "z"), hop=hop)
    form, port = hop_form(graph, window, hop), pipeline.port_of(graph.inputs[0])
    signal = np.concatenate(case.windows, axis=1)[:, : window + 6 * hop]
    expected = pipeline.in_micro(graph, [signal[:, start : start + window] for start in range(0, 6 * hop + 1, hop)])
    encoded = np.concatenate([port.encode(each)[0] for each in case.windows], axis=1)[:, : signal.shape[1]]
    found = run_hops(form, write_graph(for_cmsis(form.graph)), encoded, spec)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)
    assert form.graph.macs < graph.macs


def random_block(draw, channels, time):
    """A norm, attention or function that keeps the shape."""
    heads, axis = draw.choice([count for count in (1, 2, 3) if channels % count == 0]), draw.choice([1, 2])
    mask, matrix = torch.rand(time, time) < 0.3 * (1 - torch.eye(time)), torch.randn(time, time) / time**0.5

    def on_tokens(function, layer):
        return Lambda(lambda x, layer: function(x.transpose(1, 2), layer).transpose(1, 2), layer)

    attention = nn.MultiheadAttention(channels, heads, batch_first=True)
    encoder = nn.TransformerEncoderLayer(channels, heads, 7, 0, draw.choice(["relu", "gelu"]), 1e-2, True, axis == 1)
    choices = [
        on_tokens(lambda x, layer: layer(x), encoder),
        on_tokens(lambda x, layer: x + layer(x, x, x, attn_mask=mask)[0], attention),
        on_tokens(lambda x, layer: layer(x), nn.LayerNorm(channels, 1e-2)),
        nn.LayerNorm(time),
        nn.GroupNorm(heads, channels),
        nn.InstanceNorm1d(channels),
        nn.LogSoftmax(axis),
        draw.choice([nn.Mish, nn.Softplus, nn.Softsign, nn.GELU, nn.SiLU])(),
        Lambda(lambda x: x / (x.norm(2, axis, True) + 0.5)),
        Lambda(lambda x: (x * x + 0.1).log() - x.amin(axis, True)),
        Lambda(lambda x: torch.maximum(x, x.flip(axis))),
        Lambda(lambda x: torch.where(mask[0], 0.5, x)),
        Lambda(lambda x: torch.einsum("bct,bdt,bds->bcs", x, x, x) / time),
        Lambda(lambda x: torch.einsum("bct,st->bcs", x, matrix)),
        nn.Sequential(nn.ConstantPad1d((3, 1), -0.5), nn.MaxPool1d(3, 1, dilation=2)),
    ]
    return draw.choice(choices)


def random_transformer(seed):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    shape, channels, stride = (1, draw.randint(1, 3), draw.randint(24, 60)), draw.randint(4, 9), draw.randint(2, 4)
    blocks = [random_block(draw, channels, shape[2] // stride) for _ in range(3)]
    return pipeline.imported(nn.Sequential(nn.Conv1d(shape[1], channels, stride, stride), *blocks), shape, count=16)


@pytest.mark.parametrize("seed", range(24))
def test_norms_and_attention_agree_everywhere(seed):
    case = random_transformer(seed)
    assert case.graph.macs > 0
    if seed % 3 == 0:
        pipeline.check_int8(case, error_limit=0.5)
    if seed % 6 == 2:
        graph = pipeline.converted(case, "int16")
        check_with_int16(graph, case)
        assert pipeline.error_against_onnx(graph, case) < 0.05
    if seed % 6 == 1:
        pipeline.check_float(case, "float16" if seed % 12 == 1 else "float32")
