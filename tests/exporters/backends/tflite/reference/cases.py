"""Seeded graphs for each of our operators, and files for the builtins that only other converters write."""

import math

import numpy as np

from exporters.frontends.tflite.schema import schema
from exporters.graph import Graph, Quantisation, Window, ops
from exporters.graph.table import operators_in
from tests.arduino.resolver import cases as files
from tests.exporters import pipeline
from tests.exporters.recurrent_networks import DIRECTIONS, HEADS, stack

SHAPE = (1, 2, 64, 6)


class Draw(files.Builder):
    """Makes nodes in int8 or in float, at scales that span three decades."""

    def __init__(self, precision, seed):
        super().__init__(precision, seed)
        self.ports, self.scale = [], 10 ** self.random.uniform(-3, 0)

    def quant(self, gain=1.0, zero=None):
        scale, drawn = self.encoding(self.scale * gain)
        return Quantisation(scale, drawn if zero is None else zero) if self.int8 else None

    def port(self, shape=SHAPE, zero=None):
        levels = np.resize(self.random.permutation(256) - 128, shape).astype(np.int8)
        return self.given(levels if self.int8 else self.values(shape), self.quant(zero=zero))

    def given(self, values, quant=None, **fields):
        self.inputs.append(values)
        self.ports.append(ops.Input((), values.shape, f"x{len(self.ports)}", quant, **fields))
        return self.ports[-1]

    def window(self):
        return Window((self.between(1, 2), self.between(1, 9)), (1, self.between(1, 3)))

    def activation_name(self):
        return self.pick("none", "relu", "relu6")


def lookup(operator):
    def build(d):
        x, fields = d.port(), {"alpha": d.random.uniform(-0.5, 1)} if operator is ops.LeakyRelu else {}
        quant = x.quant if operator is ops.Relu6 else operator.fixed_scale or d.quant()
        return ops.activation(operator, x, **fields).but(quant=quant if d.int8 else None)

    return build


def attention(d):
    """The float values have one sign, so that a sum keeps the softmax's relative error."""
    shape, heads = (1, 1, 12, 6), d.pick(1, 2)
    queries, keys = d.port(shape), d.port(shape)
    values = d.port(shape) if d.int8 else d.given(np.abs(d.values(shape)))
    bias = d.pick(None, ops.ScoreBias.holding(d.random.normal(size=(heads, 12, 12))))
    gain = 1 / (5_000 * queries.scale * keys.scale) if d.int8 else 0.1
    return ops.Attention((queries, keys, values), shape, "attention", values.quant, heads=heads, gain=gain, bias=bias)


def conv(d):
    x, dense = d.port(), d.pick(True, False, False)
    window, groups = (Window(), 1) if dense else (d.window(), d.pick(1, SHAPE[3]))
    window = d.pick(window, window.with_same_pads(SHAPE))
    weights = d.values((12, *window.kernel, SHAPE[3] // groups))
    scales = d.random.uniform(0.3, 2, 1 if dense else 12) / (100 * math.sqrt(weights[0].size))
    numbers = {"bias": d.values(12).astype(np.int32) * 30, "weight_scales": np.resize(scales, 12).astype(np.float32)}
    return ops.Conv(
        (x,),
        ops.slid_shape(x, window, 12),
        quant=d.quant(),
        activation=d.activation_name(),
        window=window,
        weights=weights,
        groups=groups,
        fully_connected=dense,
        **(numbers if d.int8 else {"bias": d.values(12)}),
    )


def binary(operator):
    def build(d):
        left, right = d.port(), d.port(d.pick(SHAPE, (1, 1, 1, 6), (1, 1, 64, 1)))
        quant = d.quant(100 * d.scale if operator is ops.Mul else 2)
        return ops.binary(operator, left, right).but(quant=quant, activation=d.activation_name())

    return build


def moved(move):
    return lambda d: move(d, x := d.port()).but(quant=x.quant)


def lookup_table(d):
    x = d.port()
    steps = [x, square := ops.binary(ops.Mul, x, x), ops.affine(square, 0.5, 1.0)]
    return ops.LookupTable((x,), SHAPE, quant=d.quant(30 * d.scale), steps=tuple(steps))


def pick(d):
    x, index = d.port(), d.given(d.random.integers(0, 64, 9).astype(np.int32), integer=True)
    return ops.Pick((x, index), (1, 2, 9, 6), quant=x.quant, axis=2)


def recurrent(kind):
    def build(d):
        layer = {"kind": kind, "units": d.between(2, 6), "direction": d.pick(*DIRECTIONS), "seed": d.between(0, 99)}
        case = pipeline.imported(*stack([layer], d.pick(5, 67), d.pick(*HEADS)), count=4)
        graph = pipeline.converted(case, d.precision)
        d.ports, d.inputs = graph.inputs, [pipeline.port_of(graph.inputs[0]).encode(case.windows[0])]
        return graph.output

    return build


ONLY_INT8 = {ops.Requantise, ops.Quantise, ops.Dequantise, ops.FineSoftmax}
OPERATORS = {
    **{operator: lookup(operator) for operator in (*operators_in(ops.Lookup), ops.Softmax)},
    **{operator: binary(operator) for operator in operators_in(ops.Binary)},
    **{kind: moved(lambda d, x, kind=kind: ops.pool(kind, x, d.window())) for kind in operators_in(ops.Pool)},
    ops.Conv: conv,
    ops.LookupTable: lookup_table,
    ops.Pick: pick,
    ops.FineSoftmax: lambda d: ops.FineSoftmax((d.port(),), SHAPE),
    ops.Dequantise: lambda d: ops.Dequantise((d.port(),), SHAPE),
    ops.Quantise: lambda d: ops.Quantise(
        (d.given((d.random.integers(-300, 300, SHAPE) / 2 * (quant := d.quant()).scale).astype(np.float32)),),
        SHAPE,
        quant=quant,
    ),
    ops.MatMul: lambda d: ops.matmul(d.port(), d.port(zero=0)).but(quant=d.quant(200 * d.scale)),
    ops.Attention: attention,
    ops.Concat: moved(lambda d, x: ops.concat([x, d.given(d.values(SHAPE), x.quant)], d.between(1, 3))),
    ops.Reshape: moved(lambda d, x: ops.reshape(x, (1, 1, 128, 6))),
    ops.Transpose: moved(lambda d, x: ops.transpose(x, d.pick((0, 1, 3, 2), (0, 3, 1, 2)))),
    ops.Pad: moved(lambda d, x: ops.pad(x, ((0, 0), (0, 1), (d.between(0, 3), 2), (0, 0)))),
    ops.Gather: moved(lambda d, x: ops.gather(x, 2, d.random.integers(0, 64, 9))),
    ops.Slice: moved(lambda d, x: ops.crop(x, 2, d.between(0, 9), d.between(20, 63))),
    ops.Lstm: recurrent("LSTM"),
    ops.Gru: recurrent("GRU"),
    ops.Rnn: recurrent("RNN"),
}


def graph_of(operator, precision, seed):
    """A graph that holds the operator, and inputs for it."""
    draw = Draw(precision, seed)
    output = OPERATORS[operator](draw)
    return Graph(tuple(draw.ports), output), draw.inputs


def reduction(b):
    shape, name, encoding = (
        (1, b.between(1, 7), b.between(2, 60), 16),
        b.pick("MEAN", "SUM", "REDUCE_MAX"),
        b.encoding(),
    )
    axes, keep = b.pick((1, 2), (2,), (-1,)), b.pick(True, False)
    own = encoding if name == "REDUCE_MAX" else b.pick(encoding, b.encoding(0.3 if name == "SUM" else 0.02))
    inputs, output = [b.input(shape, encoding), b.integers(axes)], np.zeros(shape).sum(axes, keepdims=keep).shape
    b.operator(name, inputs, b.activation(output, own), "ReducerOptions", keepDims=keep)


def difference(b):
    inputs = [b.input(SHAPE, b.encoding()), b.input(b.pick(SHAPE, (6,)), b.encoding())]
    b.operator("SUB", inputs, b.activation(SHAPE, b.encoding(0.1)), "SubOptions", fusedActivationFunction=b.fused())


def transposed_convolution(b):
    kernel, strides = np.array([b.between(1, 3), b.between(1, 6)]), np.array([b.between(1, 2), b.between(1, 3)])
    padding, encoding = b.pick(files.SAME, files.VALID), b.encoding()
    sizes = strides * SHAPE[1:3] + (padding == files.VALID) * np.maximum(kernel - strides, 0)
    weights, bias = b.weights_and_bias((4, *kernel, 6), 0, encoding[0], True)
    inputs = [b.integers((1, *sizes, 4)), weights, b.input(SHAPE, encoding), *[bias] * b.pick(0, 1)]
    options = {"padding": padding, "strideH": strides[0], "strideW": strides[1], "fusedActivationFunction": b.fused()}
    b.operator("TRANSPOSE_CONV", inputs, b.activation((1, *sizes, 4), b.encoding()), "TransposeConvOptions", **options)


def mirror(b):
    pads, mode = [(0, 0), (1, 0), (b.between(0, 5), b.between(0, 5)), (0, 0)], schema.MirrorPadMode
    shape = np.pad(np.zeros(SHAPE), pads).shape
    files.move(b, "MIRROR_PAD", SHAPE, shape, [pads], "MirrorPadOptions", mode=b.pick(mode.REFLECT, mode.SYMMETRIC))


def resize(b):
    sizes, options = (
        (b.between(1, 5), b.between(9, 200)),
        b.pick({}, {"halfPixelCenters": True}, {"alignCorners": True}),
    )
    files.move(b, "RESIZE_NEAREST_NEIGHBOR", SHAPE, (1, *sizes, 6), [sizes], "ResizeNearestNeighborOptions", **options)


def blocks(b):
    """Never padded, since TFLite Micro pads with whatever its arena held."""
    count, before = b.pick(2, 4), b.between(0, 4)
    split = (count, 16 // count, 3)
    if b.pick(True, False):
        files.move(b, "SPACE_TO_BATCH_ND", (1, 16, 3), split, [[count], [(0, 0)]])
    else:
        files.move(b, "BATCH_TO_SPACE_ND", split, (1, 12, 3), [[count], [(before, 4 - before)]])


def other_axes(b):
    files.move(
        b,
        *b.pick(
            ("REVERSE_V2", SHAPE, SHAPE, [[b.between(1, 3)]]),
            ("EXPAND_DIMS", SHAPE[1:], SHAPE, [[0]]),
            ("SQUEEZE", SHAPE, SHAPE[1:], [], "SqueezeOptions"),
        ),
    )


def parts(b):
    encoding = b.encoding()
    x, name = b.input((1, 2, 6), encoding), b.pick("SPLIT", "SPLIT_V", "UNPACK", "PACK")
    inputs, shapes, kind, options = {
        "SPLIT": ([b.integers(-1), x], [(1, 2, 3)] * 2, "SplitOptions", {"numSplits": 2}),
        "SPLIT_V": ([x, b.integers([2, 4]), b.integers(2)], [(1, 2, 2), (1, 2, 4)], "SplitVOptions", {"numSplits": 2}),
        "UNPACK": ([x], [(1, 6)] * 2, "UnpackOptions", {"num": 2, "axis": 1}),
        "PACK": ([x, b.input((1, 2, 6), encoding)], [(1, 2, 2, 6)], "PackOptions", {"valuesCount": 2, "axis": 2}),
    }[name]
    b.operator(name, inputs, None, kind, **options)
    b.graph.outputs = b.graph.operators[-1].outputs = [b.activation(shape, encoding) for shape in shapes]


def extreme(b):
    shape, encoding = (1, 8, 8), b.encoding()
    x, other = b.input(shape, encoding), b.pick((), (8,), shape)
    if other == shape:
        second = b.operator("TRANSPOSE", [x, b.integers([0, 2, 1])], b.activation(shape, encoding))
    else:
        second = b.activation(other, encoding, b.values(other))
    b.operator(b.pick("MAXIMUM", "MINIMUM"), [x, second][:: b.pick(1, -1)], b.activation(shape, encoding))


def prelu(b):
    shape, slopes = (1, 8, 8), b.pick((1, 8), (8, 8))
    operands = [b.input(shape, b.encoding()), b.activation(slopes, b.encoding(0.004), b.values(slopes))]
    b.operator("PRELU", operands, b.activation(shape, b.encoding()))


def floor(b):
    """The int16 lookup tables interpolate with it."""
    b.operator("FLOOR", [b.input(SHAPE, b.encoding())], b.activation(SHAPE, b.encoding()))


IMPORTED = (extreme, prelu, reduction, difference, transposed_convolution, mirror, resize, blocks, other_axes, parts)
FILES = [*files.CASES, *((family, "int8") for family in IMPORTED), (floor, "float32")]
