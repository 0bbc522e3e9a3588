"""The quantiser's 16-bit form, for whole models and for single layers."""

import numpy as np
import pytest

from exporters.backends.native.fixed_point import int16_conv_scalings
from exporters.graph import Graph, execute, ops
from exporters.quantise import quantiser
from exporters.quantise.levels import measure
from tests.exporters.pipeline import in_micro, port_of

X = ops.Input((), (1, 1, 64, 2), "x")
WINDOWS = np.random.default_rng(0).normal(size=(8, *X.shape[1:])).astype(np.float32)


def in_int16(graph):
    return quantiser.to_int16(graph, measure(graph, [WINDOWS]))


def error_of(quantised, graph, windows=WINDOWS):
    expected = execute.run(graph, [windows])
    return np.std(port_of(quantised.output).decode(in_micro(quantised, windows)) - expected) / expected.std()


def test_two_layers_in_int16_keep_a_small_signal_beside_a_large_one():
    first = ops.dense(X, np.eye(2), name="first")
    spread = ops.dense(first, np.diag([1, 300]), name="spread")
    picked = ops.dense(spread, np.array([[1, 0]]), name="picked")
    graph = Graph((X,), ops.dense(picked, np.eye(1), name="last"))
    levels = measure(graph, [WINDOWS])
    mixed = quantiser.to_int8(graph, levels, in_int16=[spread, picked])
    assert [node.bits for node in mixed.nodes] == [8, 8, 16, 16, 16, 8, 8]
    assert quantiser.int16_layers(mixed) == ["spread", "picked"]
    assert error_of(mixed, graph) < 0.04 < 0.5 < error_of(quantiser.to_int8(graph, levels), graph)


def test_values_beyond_the_calibrated_range_are_not_clipped():
    graph = Graph((X,), ops.activation(ops.Elu, ops.dense(X, np.eye(2))))
    assert error_of(in_int16(graph), graph, 1.8 * WINDOWS) < 1e-3


@pytest.mark.parametrize("offset, in_float", [(1e-6, ["log"]), (5, [])])
def test_a_function_near_its_pole_stays_in_float(offset, in_float):
    power = ops.binary(ops.Add, ops.binary(ops.Mul, X, X), ops.const(np.full((1, 1, 1, 1), offset)))
    graph = Graph((X,), ops.activation(ops.Log, power, "log"))
    assert quantiser.float_layers(in_int16(graph)) == in_float


@pytest.mark.parametrize("weight", [0, 1e-12, 1e-4, 1, 1e5])
@pytest.mark.parametrize("bias", [0, 1, -1e7])
def test_any_filter_gets_a_scaling_that_the_kernels_take(weight, bias):
    layer = ops.dense(X, np.array([[weight, -weight], [0, 0]]), np.array([bias, 0])).but(activation="relu")
    scalings = int16_conv_scalings(in_int16(Graph((X,), layer)).output)
    assert all(0 < each["multiplier"] < 2**31 and abs(each["bias"]) < 2**31 for each in scalings)
