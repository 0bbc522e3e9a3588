"""Converts a prepared float graph to int8 or float16.

An int8 graph may hold float islands: nodes with no quantisation, between a Dequantise and a Quantise.
"""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from exporters.graph import Graph, Node, Quantisation, ops
from exporters.quantise.levels import Levels, Ranges
from exporters.quantise.recurrent import with_int8_projections
from exporters.quantise.scales import covering, with_int8_values, with_int8_weights

# TFLite Micro's int8 softmax aborts once a row's exponentials sum to 512, and on a scale that is too fine.
_LONGEST_INT8_SOFTMAX, _FINEST_SOFTMAX_SCALE = 511, 2.0**-24
_COARSEST_SHARED_SCALE = 2  # times its own, so that a tensor gives up at most one bit to save an operator
_HALF_ROUNDING = 2.0**-10  # a tensor stays float32 if float16 would move it by more than this share of its peak

# Operators with constants of their own: each gets the node with its inputs and output already quantised.
INT8_CONSTANTS: dict[type[Node], Callable[[Any], Node]] = {
    ops.Conv: with_int8_weights,
    **dict.fromkeys(ops.RECURRENT, with_int8_projections),
}


def aborts_in_int8(node: Node, input_scale: float) -> bool:
    too_long = node.shape[-1] > _LONGEST_INT8_SOFTMAX
    return isinstance(node, ops.Softmax) and (too_long or input_scale < _FINEST_SOFTMAX_SCALE)


def with_safe_softmax(graph: Graph) -> Graph:
    """In a graph that is already int8, each softmax that could abort runs in float between the same scales."""

    def change(_: Node, node: Node) -> Node | None:
        if not (node.quant and node.inputs and aborts_in_int8(node, node.source.scale)):
            return None
        real = node.but(inputs=(ops.Dequantise(node.inputs, node.shape),), quant=None, name=f"{node.name} in float")
        return node.recast(ops.Quantise, inputs=(real,))

    return graph.map(change)


def halved(values: np.ndarray) -> np.ndarray:
    """Rounds to float16, unless that would overflow or lose the values, as it would a small epsilon."""
    with np.errstate(over="ignore"):
        half = values.astype(np.float16)
    return half if np.abs(half - values).max() <= _HALF_ROUNDING * np.abs(values).max() else values


def to_float16(graph: Graph) -> Graph:
    return graph.map(lambda _, node: node.with_constants(halved))


def _with_moves_after(graph: Graph, nodes: set[Node]) -> set[Node]:
    reached = set(nodes)
    for node in graph.nodes:
        if node.only_moves and reached.intersection(node.inputs):
            reached.add(node)
    return reached


def float_nodes(graph: Graph, ranges: Ranges, chosen: Collection[Node] = ()) -> set[Node]:
    """Gives the nodes that stay in float: the chosen, those that have no int8 form, and the moves between them."""
    wide = set(chosen) | {
        node
        for node in graph.nodes
        if node.inputs and (node.always_float or aborts_in_int8(node, covering(ranges[node.source]).scale))
    }
    fed = _with_moves_after(graph, wide)
    wide |= fed & {graph.output}
    for node in reversed(graph.nodes):
        if node in fed and wide.intersection(graph.readers[node]):
            wide.add(node)
    return wide


def _symmetric(values: np.ndarray) -> Quantisation:
    return Quantisation(float(np.float32(max(float(np.abs(values).max()), 1e-6) / 127)), 0)


def _wanted_scales(graph: Graph, ranges: Ranges, wide: set[Node]) -> dict[Node, Quantisation]:
    """Chooses each scale from the output back, so that a value is made at the scale that its readers need."""
    scales: dict[Node, Quantisation] = {}
    centred: set[Node] = set()  # these must have a zero point of 0
    joined: set[Node] = set()  # these only travel on into a concatenation
    for node in reversed(graph.nodes):
        readers = [reader for reader in graph.readers[node] if reader not in wide]
        required = any(reader.inputs[place] is node for reader in readers for place in reader.symmetric_inputs)
        if required or any(reader in centred and reader.only_moves for reader in readers):
            centred.add(node)
        scales[node] = (_symmetric if node in centred else covering)(ranges[node])
        if len(readers) == 1 and (
            isinstance(readers[0], ops.Concat) or (readers[0].keeps_scale and readers[0] in joined)
        ):
            joined.add(node)
            scales[node] = scales[readers[0]]
        elif node not in centred:
            # A skip connection needs no requantisation if it is made at its concatenation's scale.
            shared = [scales[reader] for reader in readers if isinstance(reader, ops.Concat)]
            if len(shared) == 1 and shared[0].scale <= _COARSEST_SHARED_SCALE * scales[node].scale:
                scales[node] = shared[0]
    return scales


def to_int8(graph: Graph, levels: Levels, chosen: Collection[Node] = ()) -> Graph:
    """Quantises the graph at the measured ranges. The `chosen` nodes stay in float."""
    ranges = levels.ranges
    wide = float_nodes(graph, ranges, chosen)
    scales = _wanted_scales(graph, ranges, wide)
    made: dict[Node, Node] = {}
    copies: dict[tuple[Node, Quantisation | None], Node] = {}

    def held_as(old: Node, quant: Quantisation | None) -> Node:
        node = made[old]
        if node.quant == quant:
            return node
        if isinstance(node, ops.Const) and quant:
            copy = with_int8_values(node, quant)
        else:
            operator = ops.Dequantise if quant is None else ops.Requantise if node.quant else ops.Quantise
            copy = operator((node,), node.shape, f"{old.name} to {'int8' if quant else 'float'}", quant)
        return copies.setdefault((old, quant), copy)

    def in_float(old: Node) -> Node:
        if isinstance(old, ops.Softmax) and made[old.source].quant and not aborts_in_int8(old, made[old.source].scale):
            return old.recast(ops.FineSoftmax, inputs=(made[old.source],))
        node = old.but(inputs=tuple(held_as(source, None) for source in old.inputs))
        return node.applied_to(node.source) if isinstance(node, ops.LookupTable) else node

    def in_int8(old: Node) -> Node:
        given = [made[source].quant or scales[source] for source in old.inputs]
        if isinstance(old, ops.Concat):
            given = [scales[old]] * len(given)
        for place in old.symmetric_inputs:
            if given[place].zero_point:
                given[place] = _symmetric(ranges[old.inputs[place]])
        node = old.but(inputs=tuple(map(held_as, old.inputs, given)))
        node = node.but(bias=levels.biases[old]) if old in levels.biases else node
        # The library's RELU6 only clamps, whatever scale its output states.
        if node.keeps_scale or isinstance(node, ops.Relu6):
            return node.but(quant=given[0])
        scale = float(np.float32(max(scales[old].scale, node.finest_scale)))
        node = node.but(quant=node.fixed_scale or Quantisation(scale, scales[old].zero_point))
        return INT8_CONSTANTS[type(node)](node) if type(node) in INT8_CONSTANTS else node

    for old in graph.nodes:
        made[old] = old if isinstance(old, ops.Const) else in_float(old) if old in wide else in_int8(old)
    return Graph(tuple(made[node] for node in graph.inputs), made[graph.output])


def layer_names(nodes: Iterable[Node]) -> list[str]:
    return list(dict.fromkeys(node.name.partition("#")[0] for node in nodes if node.name))


def float_layers(graph: Graph) -> list[str]:
    """Names the layers of an int8 model that compute in float."""
    computing = (node for node in graph.nodes if node.inputs and not node.only_moves)
    return layer_names(
        node for node in computing if not node.quant and not isinstance(node, ops.Dequantise | ops.FineSoftmax)
    )
