"""Small .tflite files in forms that other converters write and ours does not, each from a seeded generator."""

import math

import numpy as np

from exporters.frontends.tflite.schema import TENSOR_TYPES, new_table, pack, schema

SAME, VALID = schema.Padding.SAME, schema.Padding.VALID


class Builder:
    def __init__(self, precision, seed):
        self.precision, self.int8, self.random = precision, precision == "int8", np.random.default_rng(seed)
        self.graph = new_table("SubGraph", tensors=[], operators=[], inputs=[], outputs=[])
        self.model = new_table(
            "Model", version=3, subgraphs=[self.graph], operatorCodes=[], buffers=[new_table("Buffer")]
        )
        self.inputs = []

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def between(self, low, high):
        return int(self.random.integers(low, high + 1))

    def tensor(self, shape, dtype, scales=(), zero=0, axis=0, value=None):
        tensor = new_table("Tensor", shape=list(shape), type=TENSOR_TYPES[dtype], name=b"")
        if len(scales):
            tensor.quantization = new_table(
                "QuantizationParameters", scale=list(scales), zeroPoint=[zero] * len(scales), quantizedDimension=axis
            )
        if value is not None:
            tensor.buffer = len(self.model.buffers)
            self.model.buffers.append(new_table("Buffer", data=np.frombuffer(value.astype(dtype).tobytes(), np.uint8)))
        self.graph.tensors.append(tensor)
        return len(self.graph.tensors) - 1

    def encoding(self, scale=0.05):
        return float(np.float32(scale * self.random.uniform(0.5, 2))), self.between(-128, 60)

    def activation(self, shape, encoding, value=None):
        if self.int8:
            return self.tensor(shape, np.int8, encoding[:1], encoding[1], value=value)
        return self.tensor(shape, np.float32, value=value)

    def values(self, shape):
        if self.int8:
            return self.random.integers(-128, 128, shape).astype(np.int8)
        return self.random.normal(0, 2, shape).astype(np.float32)

    def input(self, shape, encoding):
        self.inputs.append(self.values(shape))
        self.graph.inputs.append(self.activation(shape, encoding))
        return self.graph.inputs[-1]

    def integers(self, values):
        return self.tensor(np.shape(values), np.int32, value=np.array(values))

    def floats(self, value):
        if self.precision == "float32":
            return self.tensor(value.shape, np.float32, value=value)
        half = self.tensor(value.shape, np.float16, value=value)
        return self.operator("DEQUANTIZE", [half], self.tensor(value.shape, np.float32))

    def weights_and_bias(self, shape, axis, input_scale, per_channel, bias=True):
        outputs = shape[axis]
        if not self.int8:
            weights = self.floats(self.random.normal(0, 0.3, shape))
            return [weights, self.floats(self.random.normal(size=outputs)) if bias else -1]
        spread = 0.01 / math.sqrt(math.prod(shape) / outputs)
        scales = (spread * self.random.uniform(0.3, 2, outputs if per_channel else 1)).astype(np.float32)
        weights = self.tensor(shape, np.int8, scales, 0, axis, self.random.integers(-127, 128, shape))
        biases = self.random.integers(-3000, 3000, outputs)
        return [weights, self.tensor([outputs], np.int32, scales * input_scale, value=biases) if bias else -1]

    def fused(self):
        kinds = schema.ActivationFunctionType
        return self.pick(kinds.NONE, kinds.RELU, kinds.RELU6, *([kinds.RELU_N1_TO_1] if self.int8 else []))

    def operator(self, name, inputs, output, kind=None, **options):
        code = getattr(schema.BuiltinOperator, name)
        operator = new_table("Operator", opcodeIndex=len(self.model.operatorCodes), inputs=inputs, outputs=[output])
        self.model.operatorCodes.append(
            new_table("OperatorCode", builtinCode=code, deprecatedBuiltinCode=min(code, 127), version=1)
        )
        if kind:
            operator.builtinOptions = new_table(kind, **options)
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, kind)
        self.graph.operators.append(operator)
        self.graph.outputs = [output]
        return output

    def content(self):
        return pack(self.model)


def _sliding(b, dilate):
    """An input's height and width, a kernel, the output's height and width, and the options that lead there."""
    flat = b.pick(True, False)
    kernel = (1, b.between(1, 9)) if flat else (b.between(1, 3), b.between(1, 3))
    strides = (1 if flat else b.between(1, 2), b.between(1, 3))
    dilations = (1 if flat else b.pick(1, 1, 2), b.pick(1, 1, 3)) if dilate else (1, 1)
    spans = [(size - 1) * dilation + 1 for size, dilation in zip(kernel, dilations, strict=True)]
    sizes = (spans[0] + (0 if flat else b.pick(0, 2, 5)), spans[1] + b.pick(0, 2, 9, 40))
    padding = b.pick(SAME, VALID)
    outputs = [
        math.ceil((size - (span - 1) * (padding == VALID)) / stride)
        for size, span, stride in zip(sizes, spans, strides, strict=True)
    ]
    options = {"padding": padding, "strideH": strides[0], "strideW": strides[1], "fusedActivationFunction": b.fused()}
    return (
        sizes,
        kernel,
        outputs,
        options | ({"dilationHFactor": dilations[0], "dilationWFactor": dilations[1]} if dilate else {}),
    )


def convolution(b):
    sizes, kernel, outputs, options = _sliding(b, dilate=True)
    channels, filters, encoding = b.pick(1, 3, 4, 8, 17), b.pick(1, 2, 5, 16), b.encoding()
    inputs = [b.input((1, *sizes, channels), encoding)]
    inputs += b.weights_and_bias((filters, *kernel, channels), 0, encoding[0], b.pick(True, True, False))
    b.operator("CONV_2D", inputs, b.activation((1, *outputs, filters), b.encoding()), "Conv2DOptions", **options)


def mixed_rows(b):
    rows, time, filters, encoding = b.pick(2, 3, 12), b.pick(5, 8, 75), b.pick(1, 4), b.encoding()
    inputs = [b.input((1, rows, time, 1), encoding), *b.weights_and_bias((filters, rows, 1, 1), 0, encoding[0], True)]
    output = b.activation((1, 1, time, filters), b.encoding())
    b.operator("CONV_2D", inputs, output, "Conv2DOptions", padding=VALID, strideH=1, strideW=1)


def depthwise(b):
    sizes, kernel, outputs, options = _sliding(b, dilate=True)
    channels, multiplier, encoding = b.pick(1, 3, 4, 8, 17), b.pick(1, 1, 2, 8), b.encoding()
    inputs = [b.input((1, *sizes, channels), encoding)]
    inputs += b.weights_and_bias((1, *kernel, channels * multiplier), 3, encoding[0], b.pick(True, True, False))
    output = b.activation((1, *outputs, channels * multiplier), b.encoding())
    b.operator("DEPTHWISE_CONV_2D", inputs, output, "DepthwiseConv2DOptions", depthMultiplier=multiplier, **options)


def fully_connected(b):
    rows, depth, units, encoding = b.pick(1, 1, 3, 20), b.pick(1, 7, 12, 64, 301), b.pick(1, 5, 12, 32), b.encoding()
    inputs = [b.input((rows, depth), encoding)]
    inputs += b.weights_and_bias((units, depth), 0, encoding[0], b.pick(False, False, True), bias=b.pick(True, False))
    output = b.activation((rows, units), b.encoding())
    b.operator("FULLY_CONNECTED", inputs, output, "FullyConnectedOptions", fusedActivationFunction=b.fused())


def pool(b):
    sizes, kernel, outputs, options = _sliding(b, dilate=False)
    channels, encoding = b.pick(1, 3, 8), b.encoding()
    inputs, output = [b.input((1, *sizes, channels), encoding)], b.activation((1, *outputs, channels), encoding)
    name = b.pick("MAX_POOL_2D", "AVERAGE_POOL_2D")
    b.operator(name, inputs, output, "Pool2DOptions", filterHeight=kernel[0], filterWidth=kernel[1], **options)


def _shape(b):
    return tuple(b.pick(1, 2, 5, 8) for _ in range(b.between(1, 4)))


def binary(b):
    shape, name = _shape(b), b.pick("Add", "Mul")
    other = b.pick(shape, tuple(b.pick(1, size) for size in shape)[b.between(0, len(shape) - 1) :])
    second = b.input(other, b.encoding()) if b.int8 else b.floats(b.values(other))
    inputs = [b.input(shape, b.encoding()), second][:: b.pick(1, -1)]
    output = b.activation(shape, b.encoding(0.2))
    b.operator(name.upper(), inputs, output, f"{name}Options", fusedActivationFunction=b.fused())


def function(b):
    name = b.pick("LOGISTIC", "TANH", "RELU", "RELU6", "HARD_SWISH", "LEAKY_RELU", "QUANTIZE" if b.int8 else "ELU")
    encoding, shape = b.encoding(), (1, 3, b.between(11, 99))
    fixed = {"LOGISTIC": (1 / 256, -128), "TANH": (1 / 128, 0), "RELU6": encoding, "HARD_SWISH": encoding}
    inputs, output = [b.input(shape, encoding)], b.activation(shape, fixed.get(name, b.encoding()))
    if name == "LEAKY_RELU":
        b.operator(name, inputs, output, "LeakyReluOptions", alpha=0.15)
    else:
        b.operator(name, inputs, output)


def move(b, name, shape, result, operands, kind=None, **options):
    encoding = b.encoding()
    inputs = [b.input(shape, encoding), *map(b.integers, operands)]
    b.operator(name, inputs, b.activation(result, encoding), kind, **options)


def pad(b):
    shape = _shape(b)
    pads = [(b.pick(0, 0, 2), b.pick(0, 1)) for _ in shape]
    move(b, "PAD", shape, np.pad(np.zeros(shape), pads).shape, [pads])


def transpose(b):
    shape = _shape(b)
    order = b.random.permutation(len(shape))
    move(b, "TRANSPOSE", shape, np.zeros(shape).transpose(order).shape, [order])


def plain_slice(b):
    shape = _shape(b)
    starts = [b.between(0, size - 1) for size in shape]
    counts = [b.between(1, size - start) for size, start in zip(shape, starts, strict=True)]
    sizes = [-1 if start + count == size else count for size, start, count in zip(shape, starts, counts, strict=True)]
    move(b, "SLICE", shape, counts, [starts, sizes])


def strided_slice(b):
    shape, spans = _shape(b), []
    while len(spans) < len(shape):
        size = shape[len(spans)]
        span = slice(*(b.pick(None, b.between(-size, size + 1)) for _ in range(2)), b.pick(1, 1, 2, 3, -1, -2))
        spans += [span] if range(size)[span] else []
    bounds = [[getattr(span, field) or 0 for span in spans] for field in ("start", "stop", "step")]
    begin, end = (sum((getattr(span, f) is None) << axis for axis, span in enumerate(spans)) for f in ("start", "stop"))
    result = np.zeros(shape)[tuple(spans)].shape
    move(b, "STRIDED_SLICE", shape, result, bounds, "StridedSliceOptions", beginMask=begin, endMask=end)


def gather(b):
    shape = _shape(b)
    axis = b.between(-len(shape), len(shape) - 1)
    index = b.random.integers(0, shape[axis], b.pick((6,), (2, 3)))
    move(b, "GATHER", shape, np.zeros(shape).take(index, axis).shape, [index], "GatherOptions", axis=axis)


def concatenation(b):
    shape, encoding = _shape(b), b.encoding()
    axis = b.between(-len(shape), len(shape) - 1)
    parts = [np.zeros(shape).repeat(b.between(1, 3), axis) for _ in range(b.between(2, 4))]
    inputs, output = [b.input(part.shape, encoding) for part in parts], np.concatenate(parts, axis).shape
    b.operator("CONCATENATION", inputs, b.activation(output, encoding), "ConcatenationOptions", axis=axis)


WEIGHTED = (convolution, mixed_rows, depthwise, fully_connected, binary)
FAMILIES = (*WEIGHTED, pool, function, pad, transpose, plain_slice, strided_slice, gather, concatenation)
CASES = [(family, precision) for precision in ("int8", "float32") for family in FAMILIES]
CASES += [(family, "float16") for family in WEIGHTED]


def build(family, precision, seed):
    builder = Builder(precision, seed)
    family(builder)
    return builder
