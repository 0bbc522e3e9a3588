"""A bundle's rewritten.tflite comes back as the graph that it was written from."""

import numpy as np
import pytest

from exporters.backends.tflite.writer import write_graph
from exporters.frontends.tflite.to_graph import read_rewritten
from exporters.graph import Graph, execute, ops, with_unique_names
from tests.exporters.backends.tflite.reference import cases


def assert_comes_back(graph, inputs):
    graph = with_unique_names(graph)
    read_back = read_rewritten(write_graph(graph, to_read_back=True))
    found = {node.name: value for node, value in execute.activations(read_back, inputs).items()}
    for node, expected in execute.activations(graph, inputs).items():
        if not isinstance(node, ops.Const) and node.name in found:
            np.testing.assert_allclose(found[node.name].ravel(), expected.ravel(), rtol=1e-4, atol=1e-5)
    outputs = [execute.run(each, [x[None] for x in inputs]) for each in (read_back, graph)]
    np.testing.assert_allclose(*outputs, rtol=1e-4, atol=1e-5)
    return found


@pytest.mark.parametrize("operator", [x for x in cases.OPERATORS if x not in (*cases.ONLY_INT8, ops.Pick)])
def test_each_float_operator(operator):
    for seed in range(3):
        with np.errstate(all="ignore"):
            assert_comes_back(*cases.graph_of(operator, "float32", seed))


def test_moves_keep_their_names_and_any_number_of_axes():
    port = ops.Input((), (1, 48), "x")
    turned = ops.transpose(ops.reshape(port, (2, 2, 2, 3, 2), "cut"), (3, 1, 0, 4, 2), "turned")
    column = ops.reshape(turned, (1, 16, 1, 3), "column")
    graph = Graph((port,), ops.conv(column, np.ones((2, 3, 1, 3)), name="sums"))
    found = assert_comes_back(graph, [np.arange(48, dtype=np.float32)])
    assert list(found) == ["x", "cut", "turned", "column", "sums"]
