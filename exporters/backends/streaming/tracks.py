"""Follows time through a converted graph, and so decides whether its outputs depend on nearby samples only."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from exporters.graph import Graph, Node, TimeUse, ops
from tinyml_smolk.inference.locality import ZERO, Dependence, NotLocalError, Picks, Reach


@dataclass(frozen=True)
class Operand:
    """A node that computes, or a constant, seen through the pads, slices and gathers between it and its reader."""

    origin: Node
    chain: tuple[Picks, ...] = ()  # the reader's end first

    def through(self, picks: Picks | None) -> "Operand":
        return Operand(self.origin, (picks, *self.chain)) if picks else self

    def steady(self, positions: np.ndarray) -> np.ndarray:
        return functools.reduce(lambda found, picks: picks.steady(found), self.chain, positions)

    def locate(self, positions: np.ndarray, ends: bool) -> tuple[np.ndarray, np.ndarray]:
        """The origin's positions, and where zero padding stands instead. A window `ends`, and a stream does not."""
        padding = np.zeros(len(positions), bool)
        for picks in self.chain:
            listed = (positions >= 0) & (positions < (len(picks.index) if ends else picks.anchor))
            found = picks.index.take(positions, mode="clip")
            padding |= listed & (found == ZERO)
            positions = np.where(listed & (found != ZERO), found, picks.steady(positions))
        return positions, padding


@dataclass(frozen=True)
class Track:
    use: TimeUse
    dependence: Dependence
    operands: tuple[Operand, ...] = ()
    operand_axis: int = 0


@dataclass(frozen=True)
class Tracks:
    """The nodes that compute, in running order: the input first, and last one that only hands the output over."""

    nodes: dict[Node, Track]
    reach: Reach
    window: int


def follow_time(graph: Graph, window: int, interleave: int = 1) -> Tracks:
    """Raises `NotLocalError`, with the layer that is the cause."""
    signal, end = graph.inputs[0], ops.Outputs((graph.output,), graph.output.shape, "output", graph.output.quant)
    if len(graph.inputs) > 1:
        raise NotLocalError("the spectrum depends on the whole window")
    runs = [(size, math.prod(signal.shape[axis + 1 :])) for axis, size in enumerate(signal.shape)]
    if (window, interleave) not in runs:
        raise NotLocalError("its input holds several channels in one axis")
    axis = runs.index((window, interleave))
    if end.size != window:
        raise NotLocalError("the output does not keep pace with the input")
    tracks = {signal: Track(TimeUse(axis), Dependence.of_input(window))}
    for node in (*graph.nodes, end):
        try:
            if node.inputs:
                tracks[node] = _track(node, tracks)
        except NotLocalError as reason:
            raise NotLocalError(f"at {node.name or node.kind}, {reason}") from reason
    computing = {node: track for node, track in tracks.items() if not track.use.only_picks}
    return Tracks(computing, tracks[end].dependence.reach(window), window)


def _track(node: Node, tracks: dict[Node, Track]) -> Track:
    signals = [tracks[source] for source in node.inputs if source in tracks]
    axes = {track.use.axis for track in signals}
    if len(axes) != 1 or len({len(source.shape) for source in node.inputs}) != 1:
        raise NotLocalError("its operands have time along different axes")
    axis = axes.pop()
    use = node.time_use(axis)
    dependence = functools.reduce(Dependence.joined, (track.dependence for track in signals))
    operands = []
    for source in node.inputs:
        if source in tracks:
            operand = tracks[source].operands[0] if tracks[source].use.only_picks else Operand(source)
            operands.append(operand.through(use.picks))
        elif use.only_picks:
            continue  # zeros that are joined on, which the picks stand for
        elif source.shape[axis] == 1:
            operands.append(Operand(source))
        else:
            dependence, picks = dependence.with_constant(np.moveaxis(source.compute(), axis, 0))
            operands.append(Operand(source, (picks,)))
    dependence = (dependence.picked(use.picks) if use.picks else dependence).slid(use.span, use.stride, use.yields)
    return Track(use, dependence, tuple(operands), axis)
