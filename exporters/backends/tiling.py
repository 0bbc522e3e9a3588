"""Computes part of a converted graph one stretch of time after another, so that it needs less memory.

Every scale stays as it was, so no output byte changes. A tile's nodes are named `name@first` after the node they are
part of and the time step at which they start.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from exporters.backends.memory import fullest_step, round_up
from exporters.graph import TIME, Graph, LayerField, Node, ops, replaced
from exporters.graph.dependence import ZERO

Span = tuple[int, int]  # a first time step, and the one after the last

_TILE_COUNTS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
_TILE_ALIGNMENT = 8  # lets the CMSIS-NN layout fold each tile
_MAX_REGIONS = 6
_MAX_ENDS = 12


def tile_to_fit(graph: Graph, budget: int, arena_of: Callable[[Graph], int]) -> tuple[Graph, int]:
    """The graph with the fewest tiles whose arena is within budget, or else the smallest found; and that arena."""
    best = graph, arena_of(graph)
    overhead = best[1] - fullest_step(graph)[0]
    for count in _TILE_COUNTS if best[1] > budget else ():
        tiled = _tile_peaks(graph, count, budget - overhead)
        if tiled is graph:
            break
        arena = arena_of(tiled)
        if arena >= best[1] and count >= 8:  # each tile adds bookkeeping, and that now outweighs the gain
            break
        overhead = max(overhead, arena - fullest_step(tiled)[0])
        best = min(best, (tiled, arena), key=lambda choice: choice[1])
        if arena <= budget:
            break
    return best


def _tile_peaks(graph: Graph, count: int, room: int) -> Graph:
    """Tile around the fullest step, then around the next, for as long as that helps."""
    best, lowest = graph, fullest_step(graph)[0]
    for _ in range(_MAX_REGIONS):
        peak, busiest = fullest_step(graph)
        choices = [tile(graph, end, count) for end in _ends(graph, busiest)]
        choices = [choice for choice in choices if fullest_step(choice)[0] <= peak]
        if not choices:
            break
        graph = min(choices, key=lambda choice: (max(fullest_step(choice)[0], room), len(choice.nodes)))
        if fullest_step(graph)[0] < 0.95 * lowest:
            best, lowest = graph, fullest_step(graph)[0]
        if lowest <= room:
            break
    return best


def _ends(graph: Graph, busiest: Node) -> list[Node]:
    """Where a region that holds `busiest` could end: the smallest outputs after it."""
    reached = {busiest} if _can_tile(busiest) else set()
    for node in graph.nodes:
        if _can_tile(node) and reached.intersection(node.inputs):
            reached.add(node)
    ends = [node for node in graph.nodes if node in reached and node.shape[TIME] > 1]
    return sorted(reversed(ends), key=lambda node: node.size)[:_MAX_ENDS]


def _can_tile(node: Node) -> bool:
    return "@" not in node.name and all(len(x.shape) == 4 for x in (node, *node.inputs)) and node.can_tile


def tile(graph: Graph, end: Node, count: int) -> Graph:
    """Tile `end` and everything before it that can be tiled and that nothing else reads."""
    members = {end}
    for node in reversed(graph.nodes):
        readers = graph.readers[node]
        if readers and _can_tile(node) and members.issuperset(readers):
            members.add(node)
    region = {node: node.receptive_field(TIME) for node in graph.nodes if node in members}
    time = end.shape[TIME]
    step = math.ceil(time / count)
    step = round_up(step, _TILE_ALIGNMENT) if step > _TILE_ALIGNMENT else step
    tiles = [_one_tile(region, end, span) for span in itertools.pairwise([*range(0, time, step), time])]
    return graph.replace({end: ops.narrow_concat(tiles, TIME, f"{end.name}@0")})


def _one_tile(region: dict[Node, LayerField], end: Node, wanted: Span) -> Node:
    spans = {end: wanted}
    picked: dict[Node, np.ndarray] = {}
    for node, field in reversed(region.items()):
        spans[node], picked[node] = _needs(node, field, spans[node])
        for source in node.inputs:
            start, stop = _span_of(source, picked[node])
            earlier = spans.get(source, (start, stop))
            spans[source] = (min(start, earlier[0]), max(stop, earlier[1]))

    made: dict[Node, Node] = {}

    def part(node: Node, span: Span) -> Node:
        if isinstance(node, ops.Const):
            values = node.value[:, :, span[0] : span[1]]
            return node.but(value=values, shape=values.shape)
        whole, first = (made[node], spans[node][0]) if node in made else (node, 0)
        return ops.crop(whole, TIME, span[0] - first, span[1] - first, name=f"{node.name.split('@')[0]}@{span[0]}")

    for node in region:
        (start, stop), index = spans[node], picked[node]
        inputs = tuple(part(source, _span_of(source, index)) for source in node.inputs)
        shifted = np.where(index == ZERO, ZERO, index - _span_of(node.source, index)[0])
        shape = replaced(node.shape, TIME, stop - start)
        made[node] = node.picking(TIME, shifted).but(inputs=inputs, shape=shape, name=f"{node.name}@{start}")
    return part(end, wanted)


def _needs(node: Node, field: LayerField, span: Span) -> tuple[Span, np.ndarray]:
    """Widens `span` to outputs that can be made on their own, and gives the time steps that those read."""
    if field.axis != TIME:  # a reshape that puts all of time into the channels
        return span, np.arange(node.source.shape[TIME])
    span = span[0] // field.yields * field.yields, round_up(span[1], field.yields)
    positions = field.positions(*span)
    return span, field.picks.index[positions] if field.picks else positions


def _span_of(source: Node, index: np.ndarray) -> Span:
    """Gives the time steps of one input that hold those in `index`. A broadcast input has only one."""
    return (int(index[index != ZERO].min()), int(index.max()) + 1) if source.shape[TIME] > 1 else (0, 1)
