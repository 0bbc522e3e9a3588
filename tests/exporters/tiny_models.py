"""Small ONNX files with seeded weights, and the outputs that their author's own NumPy would give."""

import numpy as np
import onnx
from onnx import helper, numpy_helper
from scipy import special

WINDOW, RATE = 32, 32
WEIGHTS = np.random.default_rng(0).normal(size=(WINDOW, 3)).astype(np.float32) / 2


def noise(count, seed=1):
    return np.random.default_rng(seed).normal(size=(count, 1, WINDOW)).astype(np.float32)


def save(path, nodes, constants, shape):
    ends = [helper.make_tensor_value_info(name, 1, sizes) for name, sizes in (("x", (1, 1, WINDOW)), ("y", shape))]
    stored = [numpy_helper.from_array(np.asarray(values, np.float32), name) for name, values in constants.items()]
    graph = helper.make_graph(nodes, path.stem, ends[:1], ends[1:], stored)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)
    return path


def dense(path, end="Softmax", width=3):
    nodes = [
        helper.make_node("Flatten", ["x"], ["flat"]),
        helper.make_node("MatMul", ["flat", "w"], ["logits"]),
        helper.make_node(end, ["logits"], ["y"]),
    ]
    return save(path, nodes, {"w": WEIGHTS[:, :width]}, (1, width))


def logits(windows, width=3):
    return windows[:, 0] @ WEIGHTS[:, :width]


def probabilities(windows, width=3):
    return special.softmax(logits(windows, width), -1)


def pointwise(path, gains, biases, end="Sigmoid"):
    """Each output channel is `end` of the input times its gain plus its bias."""
    axis = {"axis": 1} if end == "Softmax" else {}
    nodes = [helper.make_node("Conv", ["x", "w", "b"], ["logits"]), helper.make_node(end, ["logits"], ["y"], **axis)]
    return save(path, nodes, {"w": np.reshape(gains, (-1, 1, 1)), "b": biases}, (1, len(gains), WINDOW))
