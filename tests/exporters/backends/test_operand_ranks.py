"""Scaling before the first convolution, which TensorFlow's converter moves to the input's own three axes."""

import numpy as np
import pytest

from exporters.frontends.onnx.builder import Builder
from exporters.graph import ops
from tests.exporters.pipeline import check_float, check_int8, imported


@pytest.mark.parametrize("precision", ["int8", "float16", "float32"])
@pytest.mark.parametrize("steps", [("Mul",), ("Add",), ("Mul", "Add")])
def test_a_scaled_input_reaches_both_engines(steps, precision):
    onnx, random = Builder(), np.random.default_rng(0)
    x = onnx.input("signal", (1, 16, 3))
    for kind in steps:
        x = onnx.op(kind, x, random.uniform(0.5, 2, 3))
    x = onnx.conv(x, random.normal(size=(4, 3, 3)), random.normal(size=4), [1], [1], same=True)
    case = imported(onnx.model({"result": onnx.op("Relu", x)}), (1, 16, 3))
    graph = check_int8(case) if precision == "int8" else check_float(case, precision)
    assert all(len(x.shape) == 4 for node in graph.nodes if isinstance(node, ops.Binary) for x in (node, *node.inputs))
