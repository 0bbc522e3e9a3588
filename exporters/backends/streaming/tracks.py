"""Follows time through a converted graph, and so decides whether its outputs depend on nearby samples only."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from exporters.graph import Graph, LayerField, Node, ops
from exporters.graph.dependence import ZERO, Dependence, NotLocalError, Picks
from tinyml_smolk.models.receptive_field import ReceptiveField


@dataclass(frozen=True)
class Operand:
    """An input of a layer: the node or constant that makes it, and the pads, slices and gathers on the way."""

    origin: Node
    chain: tuple[Picks, ...] = ()  # the reader's end first

    def through(self, picks: Picks | None) -> "Operand":
        return Operand(self.origin, (picks, *self.chain)) if picks else self

    def steady(self, positions: np.ndarray) -> np.ndarray:
        """Maps the reader's positions to the origin's, as if the signal had no edges."""
        return functools.reduce(lambda found, picks: picks.steady(found), self.chain, positions)

    def locate(self, positions: np.ndarray, ends: bool) -> tuple[np.ndarray, np.ndarray]:
        """Maps the reader's positions to the origin's, and flags those that are zero padding instead.

        A window `ends`, so it is padded on both sides. A stream is padded only at its start.
        """
        padding = np.zeros(len(positions), bool)
        for picks in self.chain:
            listed = (positions >= 0) & (positions < (len(picks.index) if ends else picks.anchor))
            found = picks.index.take(positions, mode="clip")
            padding |= listed & (found == ZERO)
            positions = np.where(listed & (found != ZERO), found, picks.steady(positions))
        return positions, padding


@dataclass(frozen=True)
class Track:
    """Holds a layer's own receptive field, the input samples behind each of its outputs, and what it reads."""

    field: LayerField
    dependence: Dependence
    operands: tuple[Operand, ...] = ()
    operand_axis: int = 0


@dataclass(frozen=True)
class Tracks:
    """Holds a track for each node that computes, in running order from the input to an `Outputs` node."""

    nodes: dict[Node, Track]
    receptive_field: ReceptiveField
    window: int


def follow_time(graph: Graph, window: int, interleave: int = 1) -> Tracks:
    """Works out the receptive field of every layer and of the graph, or raises `NotLocalError` with the cause."""
    tracks = {graph.inputs[0]: input_track(graph, window, interleave)}
    end = ops.Outputs((graph.output,), graph.output.shape, "output", graph.output.quant)
    if end.size != window:
        raise NotLocalError("the output does not keep pace with the input")
    for node in (*graph.nodes, end):
        try:
            if node.inputs:
                tracks[node] = layer_track(node, tracks)
        except NotLocalError as reason:
            raise NotLocalError(f"at {node.name or node.kind}, {reason}") from reason
    computing = {node: track for node, track in tracks.items() if not track.field.only_picks}
    return Tracks(computing, tracks[end].dependence.receptive_field(window), window)


def input_track(graph: Graph, window: int, interleave: int) -> Track:
    """Finds time's axis in the graph's input."""
    if len(graph.inputs) > 1:
        raise NotLocalError("the spectrum depends on the whole window")
    shape = graph.inputs[0].shape
    runs = [(size, math.prod(shape[axis + 1 :])) for axis, size in enumerate(shape)]
    if (window, interleave) not in runs:
        raise NotLocalError("its input holds several channels in one axis")
    return Track(LayerField(runs.index((window, interleave))), Dependence.of_input(window))


def layer_track(node: Node, tracks: dict[Node, Track]) -> Track:
    """Follows time through one more layer, given the tracks of its inputs."""
    signals = [tracks[source] for source in node.inputs if source in tracks]
    axes = {track.field.axis for track in signals}
    if len(axes) != 1 or len({len(source.shape) for source in node.inputs}) != 1:
        raise NotLocalError("its operands have time along different axes")
    axis = axes.pop()
    field = node.receptive_field(axis)
    dependence = functools.reduce(Dependence.joined, (track.dependence for track in signals))
    operands = []
    for source in node.inputs:
        if source in tracks:
            operand = tracks[source].operands[0] if tracks[source].field.only_picks else Operand(source)
            operands.append(operand.through(field.picks))
        elif field.only_picks:
            continue  # zeros that are joined on, which the picks stand for
        elif source.shape[axis] == 1:
            operands.append(Operand(source))
        else:
            dependence, picks = dependence.with_constant(np.moveaxis(source.compute(), axis, 0))
            operands.append(Operand(source, (picks,)))
    if field.picks:
        dependence = dependence.picked(field.picks)
    dependence = dependence.slid(field.span, field.stride, field.yields)
    return Track(field, dependence, tuple(operands), axis)
