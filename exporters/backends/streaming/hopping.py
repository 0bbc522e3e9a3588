"""Turns a graph with one result for a window into the step that gives the next result after a hop.

A position that does not feel the window's edges has the same value in the next window, a hop earlier. Layers whose
readers need only such positions therefore keep a history and compute the new ones. The rest of the graph, its head,
runs on what they have kept. Every weight and scale stays, so no output byte changes.
"""

from dataclasses import dataclass

import numpy as np

from exporters.backends.memory import round_up
from exporters.backends.streaming.constants import StepTables
from exporters.backends.streaming.form import StepBuilder
from exporters.backends.streaming.tracks import Operand, Track, input_track, layer_track
from exporters.graph import Graph, LayerField, Node, ops
from exporters.graph.dependence import Dependence, NotLocalError


@dataclass(frozen=True)
class HopForm:
    """One hop. Its graph takes the new samples and the histories, and gives the result and the next histories."""

    graph: Graph
    tables: StepTables
    step: int
    sliding_layers: tuple[str, ...]
    head_reason: str  # why the layers after those run on the whole kept window


def hop_form(graph: Graph, window: int, hop: int, interleave: int = 1) -> HopForm:
    """Builds the step, or raises `NotLocalError` with the cause if no layer can keep its state."""
    if hop >= window:
        raise NotLocalError("the windows do not overlap; a hop shorter than the window would allow it")
    tracks, obstacles = _follow(graph, window, hop, interleave)
    head, kept = _split(graph, tracks)
    timing = _HopTiming(tracks, kept, hop)
    reason = _first_obstacle(head, tracks, obstacles)
    if not any(node.macs for node in timing.tracks):
        raise NotLocalError(reason)
    builder = StepBuilder(timing)
    builder.add_layers()
    rebuilt = {node: builder.operand(*place, node.name) for node, place in timing.kept.items()}
    for node in head:
        rebuilt[node] = node.but(inputs=tuple(rebuilt[source] for source in node.inputs))
    step = builder.graph(rebuilt[graph.output], histories_first=True)
    if step.macs >= graph.macs:
        raise NotLocalError(f"keeping state would save no work, since {reason}")
    tables = StepTables(builder.empty_histories(), rows=((),), stream_rows=(0,), window_rows=(0,))
    return HopForm(step, tables, hop, tuple(node.name for node in timing.tracks if node.macs), reason)


def require_whole_strides(period: int, hop: int) -> None:
    if hop % period:
        raise NotLocalError(
            f"the strides come to {period} samples, which do not divide the hop; "
            f"a multiple of that would allow it, such as --hop {round_up(hop, period)}"
        )


def _follow(graph: Graph, window: int, hop: int, interleave: int) -> tuple[dict[Node, Track], dict[Node, str]]:
    """Follows time for as long as a hop moves each layer by whole positions. Also says what stops it, by layer."""
    signal = graph.inputs[0]
    if len(graph.inputs) == 1 and interleave > 1 and signal.shape[-1] == window * interleave:
        samples = Dependence.of_input(window).slid(1, yields=interleave)  # a flat input, sample after sample
        tracks = {signal: Track(LayerField(len(signal.shape) - 1), samples)}
    else:
        tracks = {signal: input_track(graph, window, interleave)}
    obstacles = {}
    for node in graph.nodes:
        signals = [source for source in node.inputs if not isinstance(source, ops.Const)]
        if not signals or not all(source in tracks for source in signals):
            continue
        try:
            tracks[node] = _sliding_track(node, tracks, hop)
        except NotLocalError as reason:
            obstacles[node] = str(reason)
    return tracks, obstacles


def _sliding_track(node: Node, tracks: dict[Node, Track], hop: int) -> Track:
    track = layer_track(node, tracks)
    positions = len(track.dependence)
    if positions == 1 and node.macs:
        raise NotLocalError("it spans the whole window")
    require_whole_strides(track.dependence.period, hop)
    if hop * track.dependence.rate >= positions and not track.field.only_picks:
        raise NotLocalError("all of its positions are new after a hop")
    return track


def _split(graph: Graph, tracks: dict[Node, Track]) -> tuple[list[Node], list[Node]]:
    """Gives the head, in running order, and the nodes that it reads from what is kept."""
    head, kept, needed = [], [], {graph.output}
    for node in reversed(graph.nodes):
        if node not in needed:
            continue
        if node in tracks and not tracks[node].dependence.at_edge.any():
            kept.append(node)
        else:
            head.append(node)
            needed.update(node.inputs)
    return head[::-1], kept[::-1]


def _first_obstacle(head: list[Node], tracks: dict[Node, Track], obstacles: dict[Node, str]) -> str:
    for node in head:
        place = f"at {node.name or node.kind}"
        if node in obstacles:
            return f"{place}, {obstacles[node]}"
        if node in tracks and any(isinstance(x, ops.Const) for x in node.inputs) and not tracks[node].field.picks:
            return f"{place}, a constant differs along the window; one that is the same everywhere would allow it"
        if node in tracks:
            return f"{place}, the window's edges are padded; a layer without padding ('valid') would allow it"
    return "nothing is left"


class _HopTiming:
    """Works out which positions each sliding layer makes in a step: the newest that any reader needs."""

    def __init__(self, tracks: dict[Node, Track], kept: list[Node], hop: int) -> None:
        self.counts = {node: int(hop * track.dependence.rate) for node, track in tracks.items()}
        self._wanted: dict[Node, list[np.ndarray]] = {}  # the positions that each reader takes, in the newest window
        self._firsts: dict[Node, int] = {}  # where in that window a layer's new positions begin
        whole = {node: tracks[node].operands[0] if tracks[node].field.only_picks else Operand(node) for node in kept}
        windows = {
            node: self._want(operand, np.arange(len(tracks[node].dependence))) for node, operand in whole.items()
        }
        signal, *layers = tracks
        for node in reversed(layers):
            if node in self._wanted:
                stop = round_up(self._stop(node), tracks[node].field.yields)
                self._firsts[node] = stop - self.counts[node]
                for operand in tracks[node].operands:
                    self._want(operand, tracks[node].field.positions(self._firsts[node], stop))
        if self._stop(signal) > len(tracks[signal].dependence):
            raise NotLocalError("its layers take positions out of their order in time")
        self._firsts[signal] = len(tracks[signal].dependence) - self.counts[signal]
        self.tracks = {node: track for node, track in tracks.items() if node in self._firsts}
        # For each node that the head reads: the layer that holds its values, their places there, and time's axis.
        self.kept = {
            node: (operand.origin, self._offsets(operand.origin, windows[node]), tracks[node].field.axis)
            for node, operand in whole.items()
        }

    def _want(self, operand: Operand, positions: np.ndarray) -> np.ndarray:
        found = operand.steady(positions)
        self._wanted.setdefault(operand.origin, []).append(found)
        return found

    def _stop(self, node: Node) -> int:
        return 1 + max(int(positions.max()) for positions in self._wanted[node])

    def _offsets(self, origin: Node, positions: np.ndarray) -> np.ndarray:
        return positions[None] - self._firsts.get(origin, 0)

    def reads(self, node: Node, operand: Operand) -> np.ndarray:
        first = self._firsts[node]
        positions = self.tracks[node].field.positions(first, first + self.counts[node])
        return self._offsets(operand.origin, operand.steady(positions))

    def reads_of(self, origin: Node) -> list[np.ndarray]:
        return [self._offsets(origin, positions) for positions in self._wanted[origin]]
