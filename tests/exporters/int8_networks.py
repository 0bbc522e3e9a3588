"""Whole int8 networks as .tflite files: one that is built here, and MLPerf Tiny's where ../shared has them."""

from tests.arduino.resolver.cases import SAME, VALID, Builder

NAMES = ["built here", "kws", "ic_resnet", "person_detect", "ad"]


def content_of(name, request):
    if name == "built here":
        return separable_classifier()
    return (request.getfixturevalue("shared_data") / f"board_times/{name}.tflite").read_bytes()


def separable_classifier():
    """Has each kind of layer that MLPerf Tiny's models have, with random weights."""
    b, encoding, maps = Builder("int8", 0), (0.05, -20), (1, 6, 5, 8)

    def weighted(name, x, weights, shape, kind, **options):
        constants = b.weights_and_bias(weights, 3 if name == "DEPTHWISE_CONV_2D" else 0, encoding[0], "CONV" in name)
        return b.operator(name, [x, *constants], b.activation(shape, encoding), kind, **options)

    dense = {"padding": SAME, "strideH": 1, "strideW": 1}
    x = b.input((1, 12, 10, 1), encoding)
    first = weighted("CONV_2D", x, (8, 4, 3, 1), maps, "Conv2DOptions", padding=SAME, strideH=2, strideW=2)
    x = weighted("DEPTHWISE_CONV_2D", first, (1, 3, 3, 8), maps, "DepthwiseConv2DOptions", depthMultiplier=1, **dense)
    x = weighted("CONV_2D", x, (8, 1, 1, 8), maps, "Conv2DOptions", fusedActivationFunction=1, **dense)
    x = b.operator("ADD", [x, first], b.activation(maps, encoding), "AddOptions")
    whole = {"padding": VALID, "strideH": 1, "strideW": 1, "filterHeight": 6, "filterWidth": 5}
    x = b.operator("AVERAGE_POOL_2D", [x], b.activation((1, 1, 1, 8), encoding), "Pool2DOptions", **whole)
    x = b.operator("RESHAPE", [x, b.integers([1, 8])], b.activation((1, 8), encoding))
    x = weighted("FULLY_CONNECTED", x, (4, 8), (1, 4), "FullyConnectedOptions")
    b.operator("SOFTMAX", [x], b.activation((1, 4), (1 / 256, -128)), "SoftmaxOptions", beta=1.0)
    return b.content()
