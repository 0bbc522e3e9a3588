"""Says how a model departs from plain int8, and calibrates it in folds so that it can be tried on unseen windows."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from exporters.graph import Graph, Node, ops
from exporters.graph.execute import Inputs
from exporters.quantise.levels import Levels, Observations
from exporters.quantise.quantiser import to_int8

_FOLDS = 4


@dataclass(frozen=True)
class Recipe:
    clipped: dict[Node, float] = field(default_factory=dict)  # the share of the values that is cut at each end
    in_int16: frozenset[Node] = frozenset()
    in_float: frozenset[Node] = frozenset()

    def but(self, **changes: object) -> "Recipe":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]


class Folds:
    """Deals the calibration windows into folds. A fold's model is calibrated on the others; that of None, on all."""

    def __init__(self, graph: Graph, inputs: Inputs) -> None:
        self.graph, self.inputs = graph, inputs
        # Drawn, since every fourth window could be always the same class.
        self.of_window = np.random.default_rng(0).permutation(len(inputs[0])) % _FOLDS
        seen = Observations(graph, inputs)
        self._levels = {fold: seen.levels(self.of_window != fold) for fold in (None, *range(_FOLDS))}

    def spread(self, count: int) -> np.ndarray:
        """Picks the numbers of at most `count` windows, evenly spaced."""
        return np.unique(np.linspace(0, len(self.of_window) - 1, count).round().astype(int))

    def windows(self, numbers: np.ndarray) -> Inputs:
        return [values[numbers] for values in self.inputs]

    def levels(self, recipe: Recipe, fold: int | None = None) -> Levels:
        levels = self._levels[fold]
        ranges = levels.ranges | {node: levels.clipped(node, share) for node, share in recipe.clipped.items()}
        return dataclasses.replace(levels, ranges=ranges)

    def quantised(self, recipe: Recipe, fold: int | None = None) -> Graph:
        # On int8 scores a float softmax has a 16-bit output, and is more exact than the int16 kernel.
        softmaxes = (node for node in recipe.in_int16 if isinstance(node, ops.Softmax))
        in_float = recipe.in_float.union(node for node in softmaxes if node.source not in recipe.in_int16)
        return to_int8(self.graph, self.levels(recipe, fold), in_float, recipe.in_int16 - in_float)
