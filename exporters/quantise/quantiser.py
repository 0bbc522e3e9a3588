"""Converts a prepared float graph to int8, int16 or float16.

A quantised graph may mix widths. A Requantise stands between int8 and int16, and a float island, whose nodes have no
quantisation, lies between a Dequantise and a Quantise.
"""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from exporters.graph import Graph, Node, Quantisation, ops
from exporters.quantise import int16
from exporters.quantise.levels import Levels, Ranges
from exporters.quantise.recurrent import with_int8_projections
from exporters.quantise.scales import covering, with_int8_values, with_int8_weights

# TFLite Micro's int8 softmax aborts once a row's exponentials sum to 512, and on a scale that is too fine.
_LONGEST_INT8_SOFTMAX, _FINEST_SOFTMAX_SCALE = 511, 2.0**-24
_COARSEST_SHARED_SCALE = 2  # times its own, so that a tensor gives up at most one bit to save an operator
_HALF_ROUNDING = 2.0**-10  # a tensor stays float32 if float16 would move it by more than this share of its peak

Bits = int | None  # of a node's levels; None for float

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


def _with_moves_between(graph: Graph, nodes: set[Node]) -> set[Node]:
    fed = _with_moves_after(graph, nodes)
    joined = nodes | (fed & {graph.output})
    for node in reversed(graph.nodes):
        if node in fed and joined.intersection(graph.readers[node]):
            joined.add(node)
    return joined


def choose_widths(
    graph: Graph, levels: Levels, in_float: Collection[Node] = (), in_int16: Collection[Node] = ()
) -> dict[Node, Bits]:
    """Gives each node the width that was asked for, or float if it has no such form. Moves follow their neighbours."""

    def has_form(node: Node) -> bool:
        if node in sixteen:
            return int16.has_form(node, levels.ranges, levels.samples)
        return not aborts_in_int8(node, covering(levels.ranges[node.source]).scale)

    sixteen, floating = set(in_int16), set(in_float)
    layers = [node for node in graph.nodes if node.inputs and node not in floating]
    floating |= {node for node in layers if node.always_float or not has_form(node)}
    wide, floating = _with_moves_between(graph, floating | sixteen), _with_moves_between(graph, floating)
    floating |= {node for node in wide - sixteen - floating if not int16.has_form(node, levels.ranges, levels.samples)}
    return {node: None if node in floating else 16 if node in wide else 8 for node in graph.nodes}


def _symmetric(values: np.ndarray) -> Quantisation:
    return Quantisation(float(np.float32(max(float(np.abs(values).max()), 1e-6) / 127)), 0)


def _wanted_scales(graph: Graph, ranges: Ranges, widths: dict[Node, Bits], bits: int) -> dict[Node, Quantisation]:
    """Chooses each scale from the output back, so that a value is made as its readers of this width need it."""
    scales: dict[Node, Quantisation] = {}
    centred: set[Node] = set()  # these must have a zero point of 0
    joined: set[Node] = set()  # these only travel on into a concatenation
    for node in reversed(graph.nodes):
        readers = [reader for reader in graph.readers[node] if widths[reader] == bits]
        required = any(reader.inputs[place] is node for reader in readers for place in reader.symmetric_inputs)
        if required or any(reader in centred and reader.only_moves for reader in readers):
            centred.add(node)
        if bits == 16:
            scales[node] = int16.scale_for(node, ranges[node])
        else:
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


def _if_int8(quant: Quantisation | None) -> Quantisation | None:
    return quant if quant and quant.bits == 8 else None


def to_int8(graph: Graph, levels: Levels, in_float: Collection[Node] = (), in_int16: Collection[Node] = ()) -> Graph:
    """Quantises to int8, but for the nodes that are to be in float or in int16. Conversions stand at their edges.

    Such a node reads and writes values of its own width. An input is wider only if it is named too.
    """
    ranges, widths = levels.ranges, choose_widths(graph, levels, in_float, in_int16)
    scales, wide_scales = (_wanted_scales(graph, ranges, widths, bits) for bits in (8, 16))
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
            copy = operator((node,), node.shape, f"{old.name} to {f'int{quant.bits}' if quant else 'float'}", quant)
        return copies.setdefault((old, quant), copy)

    def as_float(old: Node) -> Node:
        scores = made[old.source] if isinstance(old, ops.Softmax) else None
        if scores and scores.bits == 8 and not aborts_in_int8(old, scores.scale):
            return old.recast(ops.FineSoftmax, inputs=(scores,))
        node = old.but(inputs=tuple(held_as(source, None) for source in old.inputs))
        return node.applied_to(node.source) if isinstance(node, ops.LookupTable) else node

    def as_int8(old: Node) -> Node:
        given = [_if_int8(made[source].quant) or scales[source] for source in old.inputs]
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

    def as_int16(old: Node) -> Node:
        given = [int16.widened(made[source].quant or wide_scales[source]) for source in old.inputs]
        if isinstance(old, ops.Concat):
            given = [wide_scales[old]] * len(given)
        node = int16.as_operator_with_kernel(old).but(inputs=tuple(map(held_as, old.inputs, given)))
        if node.only_moves:
            return node.but(quant=given[0])
        scale = float(np.float32(max(wide_scales[old].scale, node.finest_scale)))
        node = node.but(quant=int16.FRACTIONS if node.fixed_scale else Quantisation(scale, 0, int16.BITS))
        return int16.with_int8_weights(node.but(bias=levels.biases[old])) if isinstance(node, ops.Conv) else node

    forms = {8: as_int8, 16: as_int16, None: as_float}
    for old in graph.nodes:
        made[old] = old if isinstance(old, ops.Const) else forms[widths[old]](old)
    return Graph(tuple(made[node] for node in graph.inputs), made[graph.output])


def to_int16(graph: Graph, levels: Levels, in_float: Collection[Node] = ()) -> Graph:
    """Quantises to int16 values and int8 weights. The nodes that have no such form stay in float too."""
    return to_int8(graph, levels, in_float, graph.nodes)


def layer_names(nodes: Iterable[Node]) -> list[str]:
    return list(dict.fromkeys(node.name.partition("#")[0] for node in nodes if node.name))


def int16_layers(graph: Graph) -> list[str]:
    """Names the layers of a quantised model that compute in int16."""
    computing = (node for node in graph.nodes if node.inputs and node.bits == 16 and not node.only_moves)
    return layer_names(node for node in computing if not isinstance(node, ops.Quantise | ops.Requantise))


def float_layers(graph: Graph) -> list[str]:
    """Names the layers of a quantised model that compute in float."""
    computing = (node for node in graph.nodes if node.inputs and not node.only_moves)
    return layer_names(
        node for node in computing if not node.quant and not isinstance(node, ops.Dequantise | ops.FineSoftmax)
    )
