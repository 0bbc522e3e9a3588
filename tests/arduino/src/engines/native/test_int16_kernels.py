"""The int16 kernels on seeded random shapes. Assembly, plain C and the NumPy reference must equal TFLite Micro."""

import re

import numpy as np
import pytest

from exporters.backends.native.program import plan_program
from exporters.graph import Graph, Window, ops, with_unique_names
from exporters.quantise.levels import measure
from exporters.quantise.quantiser import to_int16
from tests.exporters.pipeline import assert_same_bytes_everywhere

SIGNAL = ops.Input((), (1, 1, 3000, 1), "signal")


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def part_of_signal(*shape):
    return ops.reshape(ops.crop(SIGNAL, 2, 0, int(np.prod(shape))), (1, *shape))


def conv(random, source, window, outputs, groups=1, activation=None):
    weights = random.normal(size=(outputs, *window.kernel, source.shape[3] // groups))
    weights /= np.sqrt(weights[0].size) / 2
    weights[random.integers(outputs)] *= pick(random, 1, 1, 1e-3, 1e-9)  # a weak or dead filter
    node = ops.conv(source, weights, random.normal(size=outputs), window, groups)
    return node.but(activation=activation or pick(random, "none", "relu", "relu6"))


def random_window(random):
    tall = random.random() < 0.5
    kernel = (pick(random, 1, 2, 3) if tall else 1, pick(random, 1, 2, 3, 4, 7))
    window = Window(kernel, (pick(random, 1, 2), pick(random, 1, 1, 2, 3)), (pick(random, 1, 2), pick(random, 1, 1, 3)))
    size = window.span(0) + int(random.integers(5)) * tall, window.span(1) + int(random.integers(pick(random, 3, 20)))
    causal = window.but(pads=((0, 0), (window.span(1) - 1, 0)))
    return pick(random, window, causal, window.with_same_pads((1, *size, 1))), size


def check(layers, kernels):
    """Runs the layers as one model, since compiling takes longer than running."""
    flat = [ops.reshape(layer, (1, 1, 1, layer.size)) for layer in layers]
    graph = with_unique_names(Graph((SIGNAL,), ops.narrow_concat(flat, 3)))
    windows = np.random.default_rng(0).normal(size=(3, *SIGNAL.shape[1:])).astype(np.float32)
    quantised = to_int16(graph, measure(graph, [windows]))
    assert set(re.findall(r"sm_(\w+)_s16\(", plan_program(quantised).source()[0])) >= set(kernels)
    # The second window is at the limits throughout, which is the worst case for every sum.
    assert_same_bytes_everywhere(quantised, np.stack([windows[0], np.full_like(windows[0], -99), 4 * windows[1]]), True)


@pytest.mark.parametrize("depthwise", [False, True])
def test_convolutions_of_any_shape(depthwise):
    random, layers = np.random.default_rng(1), []
    for _ in range(45):
        window, size = random_window(random)
        channels = pick(random, *[1] * (not depthwise), 2, 3, 4, 5, 8)
        outputs = channels * pick(random, 1, 1, 3) if depthwise else pick(random, 1, 2, 3, 8)
        layers.append(conv(random, part_of_signal(*size, channels), window, outputs, channels if depthwise else 1))
    check(layers, ["depthwise", "direct_depthwise"] if depthwise else ["conv", "dense"])


def test_sums_too_large_for_a_word():
    ones = np.ones((3, 1, 700, 1)) * np.array([1, -1, 0.3]).reshape(-1, 1, 1, 1) / 30
    layers = [
        ops.conv(part_of_signal(1, 720, 1), ones),
        ops.conv(part_of_signal(1, 705, 3), ones, groups=3),
        ops.conv(part_of_signal(7, 100, 3), ones.reshape(3, 7, 100, 1), groups=3),
        ops.dense(part_of_signal(1, 5, 600), np.ones((2, 600)) / 30),
    ]
    check(layers, ["dense", "direct_depthwise"])


def test_long_filters_and_mixes():
    random, signal = np.random.default_rng(2), part_of_signal(1, 700, 1)

    def bank(taps, outputs, activation, stride=1):
        window = Window((1, taps), (1, stride)).with_same_pads(signal.shape)
        return conv(random, signal, window, outputs, activation=activation)

    banks = ops.concat([bank(53, 3, "relu"), bank(24, 2, "none")], 3)
    means = [np.full((3, 1, 700, 1), 1 / 70)] * 2
    layers = [
        ops.dense(banks, random.normal(size=(1, 5))),
        *(ops.conv(bank(30, 3, kind), mean, groups=3) for kind, mean in zip(("relu", "none"), means, strict=True)),
        *(bank(taps, 2, "relu", stride) for taps, stride in [(47, 1), (48, 1), (101, 2), (150, 3), (4, 4), (9, 2)]),
        *(conv(random, part_of_signal(rows, 3000 // 19, 1), Window((rows, 1)), 3) for rows in (2, 16, 19)),
        conv(random, part_of_signal(3, 500, 1), Window((3, 1)), 1),
    ]
    check(layers, ["fir", "mix_rows", "depthwise"])


def test_functions_sums_and_pools():
    random, x = np.random.default_rng(3), part_of_signal(2, 40, 5)
    wide = [ops.dense(x, random.normal(size=(5, 5)) * gain) for gain in (0.01, 0.4, 3)]
    functions = (ops.Relu, ops.Elu, ops.Logistic, ops.Tanh, ops.HardSwish, ops.Softmax)
    layers = [ops.activation(function, source) for function in functions for source in wide]
    layers += [ops.activation(ops.LeakyRelu, x, alpha=0.1), ops.transpose(x, (0, 3, 1, 2))]
    layers += [ops.gather(part_of_signal(1, 9, 1), 2, np.array([3, 0, 8]))]
    for other in (x, *wide, ops.const(random.normal(size=(1, 1, 1, 5)))):
        layers.append(ops.binary(ops.Add, x, other).but(activation=pick(random, "none", "relu", "relu6")))
        layers.append(ops.binary(ops.Mul, x, other).but(activation=pick(random, "none", "relu")))
    layers += [ops.pool(ops.MaxPool, x, Window((2, 3), (1, 2))).but(activation=kind) for kind in ("none", "relu")]
    check(layers, ["lookup", "logistic", "tanh", "softmax", "leaky_relu", "add", "mul", "max_pool"])
