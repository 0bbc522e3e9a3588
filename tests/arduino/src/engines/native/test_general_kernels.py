"""The general int8 kernels on seeded random shapes, against TFLite Micro: in assembly, and as their plain C."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from device_bench.boards.virtual.build import GCC, build_program
from device_bench.boards.virtual.machine import Machine
from exporters.backends.firmware.sketch import firmware_root
from exporters.backends.native import conv_scratch, fixed_point
from exporters.backends.native.conv_layers import longest_span
from exporters.backends.native.layer import geometry
from exporters.backends.native.program import plan_program
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.backends.tflite.writer import write_graph
from exporters.graph import Graph, Quantisation, Window, ops
from tests.exporters.pipeline import in_micro, in_native, kernel_sources

CONV, DEPTHWISE, MAX_POOL, AVERAGE_POOL = range(4)
ACTIVATIONS = ["none", "relu", "relu6"]


@pytest.fixture(scope="module", params=["clang", "gcc", "plain"])
def machine(request, tmp_path_factory):
    if request.param == "gcc" and not shutil.which(GCC):
        pytest.skip(f"{GCC} is not installed")
    kernels = kernel_sources(tmp_path_factory.mktemp("plain") if request.param == "plain" else None)
    compiler = "gcc" if request.param == "gcc" else "clang"
    program = Path(__file__).with_name("run_sliding.c")
    return Machine(build_program([program, *kernels], firmware_root() / "src", compiler))


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def source_of(random, shape):
    return ops.Input((), shape, "x", Quantisation(0.0625, pick(random, -128, int(random.integers(-128, 128)))))


def int8_conv(random, source, window, outputs, groups=1, weights=None, per_channel=True):
    """Scaled so that most outputs are in range. A few channels shift left, or have a huge bias and a tiny scale."""
    shape = (outputs, *window.kernel, source.shape[3] // groups)
    if weights is None:
        weights = random.integers(-127, 128, shape) // pick(random, 1, 1, 2, 40)
    sums = 90 * np.sqrt((weights.reshape(outputs, -1) ** 2.0).sum(1) + 1)
    gains, bias = 60 / sums * random.uniform(0.5, 2, outputs), random.normal(size=outputs) * sums
    if per_channel and random.random() < 0.3:
        gains[random.integers(outputs)] = pick(random, 0.3, 0.7, 1.5)
        dead = random.integers(outputs)
        gains[dead], bias[dead] = 1e-7, pick(random, -6e8, 6e8)
    quant = Quantisation(0.0625, pick(random, -128, int(random.integers(-128, 128))))
    return ops.conv(source, weights, None, window, groups).but(
        name=f"conv {random.integers(1 << 30)}",
        weights=weights.astype(np.int8),
        bias=bias.astype(np.int32),
        weight_scales=(gains if per_channel else np.full(outputs, gains.mean())).astype(np.float32),
        quant=quant,
        activation=pick(random, *ACTIVATIONS),
    )


def random_window(random, longest):
    """A window, and a height and time that it fits."""
    tall = random.random() < 0.5
    kernel = (pick(random, 1, 2, 3, 3, 5) if tall else 1, int(pick(random, 1, 3, random.integers(1, longest + 1))))
    stride = (pick(random, 1, 1, 2, 3) if tall else 1, pick(random, 1, 1, 1, 2, 2, 3, 8))
    window = Window(kernel, stride, (pick(random, 1, 1, 2) if tall else 1, pick(random, 1, 1, 1, 2, 5)))
    spare = (random.integers(12), random.integers(14)) if tall else (0, random.integers(pick(random, 4, 30, 150)))
    size = (window.span(0) + int(spare[0]), window.span(1) + int(spare[1]))
    causal = window.but(pads=((0, 0), (window.span(1) - 1, 0)))
    return pick(random, window, causal, *[window.with_same_pads((1, *size, 1))] * 2), size


def check(machine, random, node, values=None):
    if values is None:
        values = random.integers(-128, 128, node.source.shape)
    values = values.astype(np.int8)
    kind, weights, scalings, scratch = MAX_POOL + isinstance(node, ops.AveragePool), np.zeros(0, np.int8), [], 0
    if isinstance(node, ops.Conv):
        kind, weights = DEPTHWISE if node.groups > 1 else CONV, node.weights.reshape(len(node.weights), -1)
        scalings = [list(scaling.values()) for scaling in fixed_point.conv_scalings(node)]
        scratch = conv_scratch.depthwise_bytes(node) if kind == DEPTHWISE else conv_scratch.conv_bytes(node)
    measures = kind == CONV and random.random() < 0.8
    shapes = [size for part in geometry(node).values() for size in part]
    job = [kind, *shapes, *fixed_point.output_range(node).values(), node.source.zero_point, weights.size]
    machine.received += np.array([*job, random.integers(4), measures], np.int32).tobytes()
    machine.received += (weights.T if kind == DEPTHWISE else weights).tobytes()
    machine.received += np.array(scalings, np.int32).tobytes() + values.tobytes()
    machine.run(20, until_sent=12 + node.size)
    answer = bytes(machine.sent)
    machine.sent.clear()
    case = f"{node.source.shape} to {node.shape} by {node.window}"
    assert np.frombuffer(answer[:12], np.int32).tolist() == [scratch, longest_span(weights) if measures else 0, 1], case
    expected = MicroRunner(write_graph(Graph((node.source,), node))).run([values])
    np.testing.assert_array_equal(np.frombuffer(answer[12:], np.int8), expected.ravel(), case)


def test_convolutions_of_any_shape(machine):
    random = np.random.default_rng(1)
    for _ in range(120):
        window, size = random_window(random, 9)
        source = source_of(random, (1, *size, pick(random, 1, 2, 3, 4, 7, 16, 21)))
        check(machine, random, int8_conv(random, source, window, pick(random, 1, 2, 3, 4, 5, 8, 10, 19)))


def test_depthwise_convolutions_of_any_shape(machine):
    random = np.random.default_rng(2)
    for _ in range(120):
        window, size = random_window(random, 17)
        channels = pick(random, 2, 3, 4, 5, 8, 11)
        outputs = channels * pick(random, 1, 1, 1, 2, 3, 5)
        check(machine, random, int8_conv(random, source_of(random, (1, *size, channels)), window, outputs, channels))


@pytest.mark.parametrize(
    "shape, kernel, stride, outputs, groups",
    [
        ((1, 1, 333), (1, 1), 1, 13, 1),  # fully connected
        ((1, 2, 64), (1, 1), 1, 3, 1),
        ((1, 5, 130), (1, 1), 1, 70, 1),  # the filters pass through scratch
        ((1, 70, 100), (1, 3), 1, 22, 1),  # neither side fits
        ((1, 9, 310), (1, 3), 1, 5, 1),  # in slices
        ((11, 9, 40), (3, 3), 1, 45, 1),
        ((1, 30, 2), (1, 460), 1, 5, 1),  # too long for tiles, with too few channels for slices
        ((1, 90, 9), (1, 21), 1, 30, 1),
        ((12, 301, 1), (12, 1), 0, 3, 1),  # a mix of rows
        ((1, 1700, 5), (1, 7), 1, 5, 5),  # several blocks of planes along time
        ((1, 1700, 4), (1, 5), 2, 4, 4),
        ((37, 61, 4), (3, 3), 1, 4, 4),  # and along both axes
        ((37, 101, 2), (3, 3), 2, 6, 2),
        ((1, 900, 6), (1, 900), 0, 6, 6),  # a mean over time
        ((1, 900, 3), (1, 900), 0, 3, 3),
        ((2, 3, 5), (5, 4), 2, 5, 5),  # two positions, mostly over padding
        ((30, 40, 1), (3, 3), 2, 9, 1),
    ],
)
def test_layers_that_do_not_fit_scratch_at_once(machine, shape, kernel, stride, outputs, groups):
    random = np.random.default_rng(3)
    source = source_of(random, (1, *shape))
    window = Window(kernel, (stride, stride)).with_same_pads(source.shape) if stride else Window(kernel)
    check(machine, random, int8_conv(random, source, window, outputs, groups))


@pytest.mark.parametrize("depth, size", [(64, 127), (64, 128), (65, 127), (80, 102), (80, 103), (200, 127)])
def test_sums_at_the_edge_of_their_fields(machine, depth, size):
    random = np.random.default_rng(4)
    signs = np.array([1, 1, 1, -1, -1, 1, -1, -1]).reshape(-1, 1, 1, 1)
    weights = (signs * np.full(depth, size)).clip(-128, 127)
    source = ops.Input((), (1, 1, 24, depth), "x", Quantisation(0.0625, 0))
    node = int8_conv(random, source, Window(), 8, weights=weights).but(
        bias=np.zeros(8, np.int32), weight_scales=np.full(8, 2**-12.9, np.float32), quant=source.quant
    )
    values = np.where(np.unpackbits(np.array([0b00000101, 0b00111001, 0b01110111], np.uint8)), 127, -128)
    check(machine, random, node.but(activation="none"), values[:, None] * np.ones(source.shape, int))


@pytest.mark.parametrize("living", [[], [5], [0, 3, 9]])
def test_dead_filters_give_their_constants(machine, living):
    random = np.random.default_rng(7)
    node = int8_conv(random, source_of(random, (1, 1, 20, 24)), Window(), 10, per_channel=False)
    dead = ~np.isin(np.arange(10), living)
    levels = random.uniform(-150, 150, 10)
    levels[1] = 20.5  # on the edge between two outputs, so not quite dead
    scales, bias = np.where(dead, 2.0**-23, node.weight_scales), np.where(dead, levels * 2**23, node.bias)
    check(machine, random, node.but(weight_scales=scales.astype(np.float32), bias=bias.astype(np.int32)))


@pytest.mark.parametrize("plain", [False, True])
def test_3x3_depthwise_filters_that_the_exporter_arranges(plain):
    random = np.random.default_rng(8)
    source, parts = ops.Input((), (1, 33, 29, 5), "x", Quantisation(0.0625, -7)), []
    shared = Quantisation(0.0625, -100)
    for height, time, stride in [(33, 29, 1), (33, 29, 2), (32, 26, 2), (3, 3, 1), (4, 8, 1), (7, 4, 2)]:
        slices = (slice(0, 1, 1), slice(0, height, 1), slice(0, time, 1), slice(0, 5, 1))
        part = ops.Slice((source,), (1, height, time, 5), f"{height} {time} {stride}", source.quant, slices=slices)
        window = Window((3, 3), (stride, stride))
        for padded in (window, window.with_same_pads(part.shape)):
            node = int8_conv(random, part, padded, 5, 5, per_channel=False).but(quant=shared)
            gains = 2.0 ** -np.array([2.3, 6.1, 8.7, 11.4, 24]) * random.uniform(1, 1.5, 5)
            bias = (random.uniform(0, 80, 5) / gains).astype(np.int32)
            node = node.but(weight_scales=gains.astype(np.float32), bias=bias, activation=pick(random, "relu", "relu6"))
            parts.append(ops.Reshape((node,), (1, 1, 1, node.size), f"flat {len(parts)}", shared))
    halves = [ops.concat(parts[start::2], 3, f"half {start}").but(quant=shared) for start in (0, 1)]
    graph = Graph((source,), ops.concat(halves, 3, "all").but(quant=shared))
    assert plan_program(graph).source()[0].count("sm_depthwise_3x3_s8(") == len(parts)
    windows = random.normal(size=(2, *source.shape[1:])).astype(np.float32) * 4
    np.testing.assert_array_equal(in_native(graph, windows, plain=plain), in_micro(graph, windows))


def test_pools_leave_their_padding_out(machine):
    random = np.random.default_rng(5)
    for _ in range(60):
        window, size = random_window(random, 6)
        source = source_of(random, (1, *size, pick(random, 1, 3, 4, 6, 8)))
        window = Window(window.kernel, window.stride)
        window = pick(random, window, window.with_same_pads(source.shape))
        node = ops.pool(pick(random, ops.MaxPool, ops.AveragePool), source, window, "pool")
        check(machine, random, node.but(quant=source.quant, activation=pick(random, *ACTIVATIONS)))


def tail_of(count):
    return slice(0, 1, 1), slice(0, 1, 1), slice(7 - count, 7, 1), slice(0, 19, 1)


def test_layers_that_the_exporter_packs_and_sums_of_any_scales():
    random = np.random.default_rng(6)
    shared, parts, relus = Quantisation(0.0625, -20), [], []
    source = ops.Input((), (1, 1, 7, 19), "x", Quantisation(0.0625, 9))
    for outputs, per_channel in [(7, True), (8, False), (21, True), (30, False)]:
        parts.append(int8_conv(random, source, Window((1, 7)), outputs, per_channel=per_channel))
        parts.append(int8_conv(random, source, Window((1, 3)), outputs))
    for taps, outputs in [(4, 6), (1, 2)]:
        tail = ops.Slice((source,), (1, 1, 3 + taps, 19), f"tail {taps}", source.quant, slices=tail_of(3 + taps))
        short = int8_conv(random, tail, Window((1, taps)), outputs, per_channel=False).but(activation="relu")
        relus.append(ops.Add((short.but(quant=Quantisation(0.0625, -128)),) * 2, short.shape, f"twice {outputs}"))
    wide = int8_conv(random, source, Window(), 16)
    parts += [int8_conv(random, wide.but(name=f"wide {d}"), Window((1, 2), dilation=(1, d)), 5) for d in (2, 3)]
    signal = ops.Reshape((source,), (1, 1, source.size, 1), "signal", source.quant)
    parts += [*relus, *(int8_conv(random, signal, Window((1, 5), (1, stride)), 3) for stride in (1, 2))]
    for scale, activation in zip([0.0625, 0.05, 0.2, 0.001, 3.0, 0.07], ACTIVATIONS * 2, strict=True):
        other = int8_conv(random, source, Window(), 19)
        other = other.but(quant=Quantisation(scale, 3), weight_scales=other.weight_scales * np.float32(scale / 0.0625))
        parts.append(ops.Add((source, other), source.shape, f"sum {scale}", activation=activation))
    flat = [
        ops.Reshape((part.but(quant=shared),), (1, 1, 1, part.size), f"flat {i}", shared)
        for i, part in enumerate(parts)
    ]
    halves = [ops.concat(flat[start::2], 3, f"half {start}").but(quant=shared) for start in (0, 1)]
    graph = Graph((source,), ops.concat(halves, 3, "all").but(quant=shared))
    calls = plan_program(graph).source()[0]
    assert all(f"sm_{kernel}_s8(" in calls for kernel in ("packed_dense", "short_conv", "short_relu", "depthwise"))
    windows = random.normal(size=(4, *source.shape[1:])).astype(np.float32) * 4
    np.testing.assert_array_equal(in_native(graph, windows), in_micro(graph, windows))
