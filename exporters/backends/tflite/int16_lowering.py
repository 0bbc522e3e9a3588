"""Spells out the int16 operators that the pinned library lacks. Levels pass through float, which holds them exactly."""

from typing import Any

import numpy as np

from exporters.backends.tflite.subgraph import Subgraph
from exporters.frontends.tflite.schema import new_table
from exporters.graph import Node, ops

# The library has no int16 form of these. Its MUL takes int16, but never sets its multiplier, and so gives nonsense.
_WITHOUT_INT16 = (ops.Transpose, ops.Gather, ops.Pick, ops.MaxPool, ops.Mul)
_OPTIONS = {"ADD": "AddOptions", "SUB": "SubOptions", "MUL": "MulOptions", "GATHER": "GatherOptions"}


def passes_through_float(node: Node) -> bool:
    return node.bits == 16 and isinstance(node, _WITHOUT_INT16)


def product_gain(node: Node) -> float:
    """Gives the factor from a product of two inputs' levels to the output's level."""
    return node.inputs[0].scale * node.inputs[1].scale / node.scale


def write_through_float(
    subgraph: Subgraph, node: Node, builtin: str, options: Any, inputs: list[int], result: int
) -> None:
    """Runs the float builtin on the levels. All but a product give whole numbers, which need no rounding."""
    operands = list(inputs)
    for place, source in enumerate(node.inputs):
        if source.quant:
            operands[place] = subgraph.tensor(source.shape)
            subgraph.operator("CAST", 1, [inputs[place]], [operands[place]])
    levels = subgraph.tensor(node.shape)
    subgraph.operator(builtin, 1, operands, [levels], options)
    if not node.only_moves:
        gain, scaled = subgraph.constant(np.full(1, product_gain(node), np.float32)), subgraph.tensor(node.shape)
        subgraph.operator("MUL", 1, [levels, gain], [scaled], new_table("MulOptions"))
        levels = subgraph.tensor(node.shape, np.int16, "", [1.0])
        subgraph.operator("QUANTIZE", 1, [scaled], [levels])
    subgraph.operator("CAST", 1, [levels], [result])


def write_interpolation(subgraph: Subgraph, node: ops.LookupTable, source: int) -> int:
    """Writes a lookup table whose entries are joined by straight lines, with sm_lookup_s16's result."""

    def step(builtin: str, *inputs: int, dtype: type = np.float32) -> int:
        made = subgraph.tensor(node.shape, dtype)
        subgraph.operator(builtin, 1, list(inputs), [made], new_table(_OPTIONS[builtin]) if inputs[1:] else None)
        return made

    def constant(values: Any) -> int:
        return subgraph.constant(np.array(values, np.float32, ndmin=1))

    table = node.table(ops.KNOTS).astype(np.float32)
    place = step("ADD", step("MUL", step("CAST", source), constant(1 / ops.KNOT_SPACING)), constant(len(table) // 2))
    whole = step("FLOOR", place)
    fraction, knot = step("SUB", place, whole), step("CAST", whole, dtype=np.int32)
    rise = step("MUL", step("GATHER", constant(np.diff(table)), knot), fraction)
    levels = step("FLOOR", step("ADD", step("GATHER", constant(table + 0.5), knot), rise))
    result = subgraph.output_of(node)
    subgraph.operator("CAST", 1, [levels], [result])
    return result
