"""Spells out, in the pinned library's builtins, the operators that it has no single builtin for."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from exporters.backends.tflite.int16_lowering import write_interpolation
from exporters.backends.tflite.subgraph import Subgraph
from exporters.frontends.tflite.schema import new_table
from exporters.graph import HEIGHT, Graph, Node, ops

_LARGEST_LOOKUP = 2_048  # values; on their way to being positions in a table, each takes 8 bytes


def lowered(graph: Graph) -> Graph:
    def change(_: Node, node: Node) -> Node | None:
        if node.float_only and node.quant:
            node = node.recast(ops.LookupTable, steps=(node.source, node))
        if isinstance(node, ops.LookupTable):
            return _in_parts(node) if node.quant else node.applied_to(node.source)
        return _by_matrix(node) if isinstance(node, ops.MatMul) else None

    return graph.map(change)


def _in_parts(node: ops.LookupTable) -> Node:
    axis = int(np.argmax(node.shape))
    length = node.shape[axis]
    step = math.ceil(length / min(math.ceil(node.size / _LARGEST_LOOKUP), ops.MAX_CONCAT_INPUTS))
    sources = [ops.crop(node.source, axis, start, min(start + step, length)) for start in range(0, length, step)]
    parts = [node.but(inputs=(source,), shape=source.shape, name="") for source in sources]
    return ops.concat(parts, axis, node.name) if parts[1:] else node


def _write_lookup(subgraph: Subgraph, node: ops.LookupTable, source: int) -> int:
    """An int8 lookup table is a GATHER. The library can shift levels to positions only in float."""
    if node.bits == 16:
        return write_interpolation(subgraph, node, source)
    table = subgraph.constant(node.table(np.arange(-128, 128)), [node.scale], node.zero_point)
    signed, unsigned, positions = (subgraph.tensor(node.shape, dtype) for dtype in (np.float32, np.float32, np.int32))
    result, middle = subgraph.output_of(node), np.full(1, 128, np.float32)
    subgraph.operator("CAST", 1, [source], [signed])
    subgraph.operator("ADD", 1, [signed, subgraph.constant(middle)], [unsigned], new_table("AddOptions"))
    subgraph.operator("CAST", 1, [unsigned], [positions])
    subgraph.operator("GATHER", 2, [table, positions], [result], new_table("GatherOptions"))
    return result


def _write_fine_softmax(subgraph: Subgraph, node: ops.FineSoftmax, source: int) -> int:
    """Desktop TFLite cannot DEQUANTIZE int16 that has a zero point, so that step is spelt out."""
    step, zero = np.full(1, 2.0**-16, np.float32), -(2**15)
    levels = subgraph.tensor(node.shape, np.int16, "", step.tolist(), zero)
    signed, unsigned = subgraph.tensor(node.shape), subgraph.tensor(node.shape)
    result, shift = subgraph.output_of(node), np.full(1, -zero, np.float32)
    subgraph.operator("SOFTMAX", 2, [source], [levels], new_table("SoftmaxOptions", beta=1.0))
    subgraph.operator("CAST", 1, [levels], [signed])
    subgraph.operator("ADD", 1, [signed, subgraph.constant(shift)], [unsigned], new_table("AddOptions"))
    subgraph.operator("MUL", 1, [unsigned, subgraph.constant(step)], [result], new_table("MulOptions"))
    return result


def _by_matrix(node: ops.MatMul) -> Node:
    """The library has no BATCH_MATMUL, but its FULLY_CONNECTED takes computed weights."""
    count, products = node.shape[HEIGHT], []
    for place in range(count):
        left, right = (ops.gather(x, HEIGHT, np.array([place])) if count > 1 else x for x in node.inputs)
        weights = ops.reshape(right, right.shape[2:])  # desktop TFLite insists on two axes
        products.append(node.but(inputs=(left, weights), shape=(1, 1, *node.shape[2:]), name=""))
    return ops.narrow_concat(products, HEIGHT).but(name=node.name)


# Each writes a run of builtins, from the place of its input's tensor to that of its output's.
SPELT_OUT: dict[type[Node], Callable[[Subgraph, Any, int], int]] = {
    ops.LookupTable: _write_lookup,
    ops.FineSoftmax: _write_fine_softmax,
}
