"""Hands a channels-last graph to TensorFlow's converter, which calibrates and quantises it."""

import functools
import logging
import re
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from exporters.bundle import Precision
from exporters.frontends.tflite.reader import read_graph
from exporters.graph import Graph, Node, ops, rewrite, with_unique_names
from exporters.graph.execute import Inputs, each_window
from exporters.passes.folding import fold_pad
from exporters.quantise.scales import quantise_leftovers
from exporters.quantise.tensorflow_ops import build
from exporters.quiet import captured_output
from tinyml_smolk.errors import InputError, first_line

_TAG = re.compile(r"node(\d+)x")


def convert(graph: Graph, precision: Precision, calibration: Inputs) -> Graph:
    """The converted graph. A node that holds the same values as one of `graph` has its name."""
    with captured_output(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import tensorflow as tf

        logging.getLogger("absl").setLevel(logging.ERROR)
        try:
            content = _converter(tf, graph, precision, calibration).convert()
        except Exception as error:  # the converter raises many kinds
            raise InputError(
                f"TensorFlow's converter failed ({first_line(error)}).", "Try another precision."
            ) from error
    converted = rewrite(read_graph(content), fold_pad)
    if precision == "int8":
        measure = functools.cache(lambda: _extremes(graph, calibration))
        converted = quantise_leftovers(converted, lambda node: measure()[_twin(node, graph) or _refuse(node)])
    return _restore_names(converted, graph)


def _extremes(graph: Graph, calibration: Inputs) -> dict[Node, np.ndarray]:
    each = [[(value.min(), value.max()) for value in values.values()] for values in each_window(graph, calibration)]
    return dict(zip(graph.nodes, np.array(each).swapaxes(0, 1), strict=True))


def _refuse(node: Node) -> NoReturn:
    raise InputError(f"TensorFlow's converter left {node.kind} in float at {node.name}.", "Try float16 or float32.")


def _converter(tf: Any, graph: Graph, precision: Precision, calibration: Inputs) -> Any:
    def network(*inputs: Any) -> Any:
        values = dict(zip(graph.inputs, inputs, strict=True))
        for number, node in enumerate(graph.nodes):
            if node not in values:
                with tf.name_scope(f"node{number}x"):
                    values[node] = build(tf, node, [values[source] for source in node.inputs])
        return values[graph.output]

    def windows() -> Iterator[dict[str, np.ndarray]]:
        for window in zip(*calibration, strict=True):
            yield {port.name: value.reshape(port.shape) for port, value in zip(ports, window, strict=True)}

    ports = [tf.TensorSpec(node.shape, name=f"node{number}x") for number, node in enumerate(graph.inputs)]
    holder = tf.Module()
    holder.network = tf.function(network, autograph=False, input_signature=ports)
    converter = tf.lite.TFLiteConverter.from_concrete_functions([holder.network.get_concrete_function()], holder)
    if precision != "float32":
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
    if precision == "float16":
        converter.target_spec.supported_types = [tf.float16]
    if precision == "int8":
        converter.representative_dataset = windows
        converter.inference_input_type = converter.inference_output_type = tf.int8
    return converter


def _twin(node: Node, original: Graph) -> Node | None:
    """The converter joins the names of all that it fuses, and puts first the one whose values remain."""
    tag = _TAG.search(node.name)
    twin = original.nodes[int(tag[1])] if tag else None
    return twin if twin and twin.shape == node.shape and not isinstance(node, ops.Const) else None


def _restore_names(converted: Graph, original: Graph) -> Graph:
    taken: set[str] = set()

    def rename(old: Node, node: Node) -> Node:
        twin = original.output if old is converted.output else _twin(node, original)
        if twin is None or twin.name in taken:
            return node.but(name=f"converted {node.kind}")
        taken.add(twin.name)
        return node.but(name=twin.name)

    ordered = sorted(converted.inputs, key=lambda node: int(_TAG.findall(node.name)[0]))
    return with_unique_names(Graph(tuple(ordered), converted.output).map(rename))
