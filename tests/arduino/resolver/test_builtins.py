"""The resolver's C against the desktop interpreter."""

import numpy as np
import pytest

from exporters.backends.tflite.arena import library_arena_bytes, resolver_arena_bytes
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.frontends.tflite.schema import schema, shape_of, unpack
from tests.arduino.resolver import cases
from tests.arduino.resolver.c_interface import Run
from tests.exporters import int8_networks

SEEDS = range(25)


def check(library, content, inputs, **limits):
    run, expected = Run(library, content, inputs, **limits), MicroRunner(content).run(inputs)
    if expected.dtype == np.int8:
        np.testing.assert_array_equal(run.output, expected)
    else:
        np.testing.assert_allclose(run.output, expected, rtol=0, atol=1e-5 * max(1, np.abs(expected).max()))
    assert run.kept_bytes + run.scratch_bytes <= resolver_arena_bytes(content) - library_arena_bytes(content)
    return run


@pytest.mark.parametrize(("family", "precision"), cases.CASES, ids=lambda value: getattr(value, "__name__", value))
def test_our_kernels_take_every_form_and_match_the_interpreter(library, family, precision):
    for seed in SEEDS:
        case = cases.build(family, precision, seed)
        assert check(library, case.content(), case.inputs).left == [], seed


@pytest.mark.parametrize("name", int8_networks.NAMES)
def test_whole_networks_keep_their_bytes(library, name, request):
    content = int8_networks.content_of(name, request)
    graph = unpack(content).subgraphs[0]
    window = np.random.default_rng(0).integers(-128, 128, shape_of(graph.tensors[graph.inputs[0]])).astype(np.int8)
    assert set(check(library, content, [window]).left) <= {"RESHAPE", "SOFTMAX"}


def batched_convolution(b):
    encoding = b.encoding()
    inputs = [b.input((2, 1, 6, 3), encoding), *b.weights_and_bias((4, 1, 1, 3), 0, encoding[0], True)]
    b.operator("CONV_2D", inputs, b.activation((2, 1, 6, 4), b.encoding()), "Conv2DOptions", strideH=1, strideW=1)


def computed_weights(b):
    inputs = [b.input((1, 6), None), b.input((3, 6), None)]
    b.operator("FULLY_CONNECTED", inputs, b.activation((1, 3), None), "FullyConnectedOptions")


def clipped_sum(b):
    inputs, clip = [b.input((9,), None), b.input((9,), None)], schema.ActivationFunctionType.RELU_N1_TO_1
    b.operator("ADD", inputs, b.activation((9,), None), "AddOptions", fusedActivationFunction=clip)


def shrinking_slice(b):
    inputs = [b.input((4, 5), None), *map(b.integers, ([2, 0], [3, 5], [1, 1]))]
    b.operator("STRIDED_SLICE", inputs, b.activation((5,), None), "StridedSliceOptions", shrinkAxisMask=1)


@pytest.mark.parametrize(
    ("family", "precision"),
    [
        (batched_convolution, "int8"),
        (computed_weights, "float32"),
        (clipped_sum, "float32"),
        (shrinking_slice, "float32"),
    ],
)
def test_a_form_that_we_do_not_cover_is_left_to_the_library(library, family, precision):
    case = cases.build(family, precision, 0)
    assert len(check(library, case.content(), case.inputs).left) == 1


@pytest.mark.parametrize("family", cases.FAMILIES, ids=lambda family: family.__name__)
def test_there_is_no_plan_without_memory_for_it(library, family):
    case = cases.build(family, "int8", 0)
    assert len(check(library, case.content(), case.inputs, memory_bytes=0).left) == 1
