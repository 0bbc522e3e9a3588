"""Finds how much of the output's error each rounding causes, by rounding one thing at a time in the float graph."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from exporters.graph import Graph, Node, ops
from exporters.graph.execute import each_window
from exporters.quantise import int16
from exporters.quantise.levels import Levels
from exporters.quantise.quantiser import choose_widths
from exporters.quantise.recipe import Folds, Recipe
from exporters.quantise.recurrent import with_rounded_weights
from exporters.quantise.scales import covering

# Work is counted, not timed, so that an export repeats exactly. The unit is about a nanosecond.
_BUDGET, _NODE_WORK, _VALUE_WORK = 6e9, 40_000, 10
_FEWEST_WINDOWS, _MOST_WINDOWS = 3, 24
_CLIPPED_SHARES = (1e-4, 1e-3, 1e-2, 5e-2)
_MOST_CLIPPED = 12
_NEGLIGIBLE_SHARE = 0.02  # of the worst rounding's error
_WEIGHTED = (ops.Conv, ops.Recurrent)


@dataclass(frozen=True)
class Rounding:
    node: Node
    of_weights: bool  # or else of the node's output
    cure: frozenset[Node]  # the nodes that must be wider for it to go
    needs_float: bool  # int16 is no cure: its weights are int8 too, and some operators have no such form
    bits: int = 8


def work(node: Node) -> int:
    return node.macs + _VALUE_WORK * node.size


def _roundings(graph: Graph, levels: Levels, recipe: Recipe) -> list[Rounding]:
    reached: dict[Node, frozenset[Node]] = {}  # a node, its readers, and theirs for as long as values only move
    for node in reversed(graph.nodes):
        reached[node] = frozenset({node}).union(*(reached[x] if x.only_moves else {x} for x in graph.readers[node]))
    widths = choose_widths(graph, levels, recipe.in_float, recipe.in_int16)
    narrow = {node for node in graph.nodes if widths[node] == 8}
    layers = {node for node in narrow if node.inputs}
    formless = {node for node in layers if not int16.has_form(node, levels.ranges, levels.samples)}
    found = []
    for node in graph.nodes:
        cure = reached[node]
        if not node.keeps_scale and cure & narrow:
            found.append(Rounding(node, False, cure, needs_float=bool(cure & formless)))
        elif not node.keeps_scale and any(widths[member] for member in cure):
            found.append(Rounding(node, False, cure, needs_float=True, bits=int16.BITS))
        if isinstance(node, _WEIGHTED) and widths[node]:
            found.append(Rounding(node, True, frozenset({node}), needs_float=True))
    return found


class Sensitivity:
    """`errors` holds each rounding's mean squared error at the output; they roughly add up.

    Each window meets ranges that were measured without it, so the clipping of unseen values counts too.
    """

    def __init__(self, folds: Folds, recipe: Recipe) -> None:
        self.recipe, self._graph, self._whole = recipe, folds.graph, folds.levels(recipe)
        roundings = sorted(_roundings(self._graph, self._whole, recipe), key=self._coarseness, reverse=True)
        trials = int(2 * _BUDGET / sum(work(node) + _NODE_WORK for node in self._graph.nodes))
        numbers = folds.spread(int(np.clip(trials // max(len(roundings), 1), _FEWEST_WINDOWS, _MOST_WINDOWS)))
        self._windows = list(each_window(self._graph, folds.windows(numbers)))
        self._folds = folds.of_window[numbers]
        self._levels = {fold: folds.levels(recipe, fold) for fold in set(self._folds)}
        # In a very large model only the coarsest are tried; the others count as harmless.
        tried = max(trials // len(self._windows), _MOST_CLIPPED)
        self.errors = {rounding: self._error(rounding) for rounding in roundings[:tried]}
        self.errors |= dict.fromkeys(roundings[tried:], 0.0)

    def _coarseness(self, rounding: Rounding) -> float:
        sample = self._whole.samples[rounding.node]
        typical = float(np.abs(sample - np.median(sample)).mean())
        return 0.0 if rounding.of_weights else float(np.ptp(self._whole.ranges[rounding.node])) / (typical + 1e-20)

    def _error(self, rounding: Rounding, clipped_share: float = 0.0) -> float:
        output, total = self._graph.output, 0.0
        rounders = {fold: _rounder(rounding, levels, clipped_share) for fold, levels in self._levels.items()}
        for exact, fold in zip(self._windows, self._folds, strict=True):
            changed = {rounding.node: rounders[fold](exact)}
            with np.errstate(all="ignore"):
                for node in self._graph.nodes:
                    if any(source in changed for source in node.inputs):
                        changed[node] = node.compute(*(changed.get(x, exact[x]) for x in node.inputs))
                total += float(np.nan_to_num(np.mean((changed[output] - exact[output]) ** 2), nan=1e30, posinf=1e30))
        return total / len(self._windows)

    def best_clipping(self) -> dict[Node, float]:
        """Gives each of the worst tensors a share of its values to clip, where one at least halves its error."""
        worst = sorted(
            (x for x in self.errors if not x.of_weights and x.bits == 8), key=self.errors.__getitem__, reverse=True
        )
        better = {}
        for rounding in worst[:_MOST_CLIPPED]:
            if self.errors[rounding] <= _NEGLIGIBLE_SHARE * self.errors[worst[0]]:
                break
            error, share = min((self._error(rounding, share), share) for share in _CLIPPED_SHARES)
            if error < self.errors[rounding] / 2:
                better[rounding.node] = share
        return better


def _rounder(
    rounding: Rounding, levels: Levels, clipped_share: float
) -> Callable[[dict[Node, np.ndarray]], np.ndarray]:
    """Gives the function from a window's exact values to those of the rounded node."""
    node = rounding.node
    if not rounding.of_weights:
        limits = levels.clipped(node, clipped_share) if clipped_share else levels.ranges[node]
        quant = (node.fixed_scale or covering(limits)) if rounding.bits == 8 else int16.covering(limits)
        return lambda exact: (quant.levels(exact[node]).astype(np.float32) - quant.zero_point) * quant.scale
    coarse: Node
    if isinstance(node, ops.Conv):
        coarse = node.but(weights=node.rounded_weights, bias=levels.biases[node])
    else:
        assert isinstance(node, ops.Recurrent)
        coarse = with_rounded_weights(node)
    return lambda exact: coarse.compute(*(exact[source] for source in node.inputs))
