"""Finds how much of the output's error each rounding causes, by rounding one thing at a time in the float graph."""

from dataclasses import dataclass

import numpy as np

from exporters.graph import Graph, Node, Quantisation, ops
from exporters.graph.execute import Inputs, each_window, spread
from exporters.quantise.levels import Levels, Ranges
from exporters.quantise.quantiser import choose_widths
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
    cure: frozenset[Node]  # the nodes that must run in float for it to go


def work(node: Node) -> int:
    return node.macs + _VALUE_WORK * node.size


def _rounded(values: np.ndarray, quant: Quantisation) -> np.ndarray:
    levels = (np.rint(values / quant.scale) + quant.zero_point).clip(-128, 127)
    return ((levels - quant.zero_point) * quant.scale).astype(np.float32)


def _roundings(graph: Graph, levels: Levels) -> list[Rounding]:
    reached: dict[Node, frozenset[Node]] = {}  # a node, its readers, and theirs for as long as values only move
    for node in reversed(graph.nodes):
        reached[node] = frozenset({node}).union(*(reached[x] if x.only_moves else {x} for x in graph.readers[node]))
    wide = {node for node, bits in choose_widths(graph, levels).items() if bits is None}
    found = [Rounding(node, False, reached[node]) for node in graph.nodes if not node.keeps_scale]
    found += [Rounding(node, True, frozenset({node})) for node in graph.nodes if isinstance(node, _WEIGHTED)]
    return [rounding for rounding in found if not rounding.cure <= wide]


class Sensitivity:
    """`errors` holds each rounding's mean squared error at the output; they roughly add up."""

    def __init__(self, graph: Graph, levels: Levels, inputs: Inputs) -> None:
        self._graph, self.levels = graph, levels
        roundings = sorted(_roundings(graph, levels), key=self._coarseness, reverse=True)
        trials = int(2 * _BUDGET / sum(work(node) + _NODE_WORK for node in graph.nodes))
        count = np.clip(trials // max(len(roundings), 1), _FEWEST_WINDOWS, _MOST_WINDOWS)
        self._windows = list(each_window(graph, spread(inputs, int(count))))
        # In a very large model only the coarsest are tried; the others count as harmless.
        tried = max(trials // len(self._windows), _MOST_CLIPPED)
        self.errors = {rounding: self._error(rounding, levels.ranges[rounding.node]) for rounding in roundings[:tried]}
        self.errors |= dict.fromkeys(roundings[tried:], 0.0)

    def _coarseness(self, rounding: Rounding) -> float:
        sample = self.levels.samples[rounding.node]
        typical = float(np.abs(sample - np.median(sample)).mean())
        return 0.0 if rounding.of_weights else float(np.ptp(self.levels.ranges[rounding.node])) / (typical + 1e-20)

    def _error(self, rounding: Rounding, limits: np.ndarray) -> float:
        start, output, total = rounding.node, self._graph.output, 0.0
        for exact in self._windows:
            if rounding.of_weights and isinstance(start, ops.Conv):
                coarse = start.but(weights=start.rounded_weights, bias=self.levels.biases[start])
                changed: dict[Node, np.ndarray] = {start: coarse.compute(exact[start.source])}
            elif rounding.of_weights and isinstance(start, ops.Recurrent):
                changed = {start: with_rounded_weights(start).compute(exact[start.source])}
            else:
                changed = {start: _rounded(exact[start], start.fixed_scale or covering(limits))}
            with np.errstate(all="ignore"):
                for node in self._graph.nodes:
                    if any(source in changed for source in node.inputs):
                        changed[node] = node.compute(*(changed.get(x, exact[x]) for x in node.inputs))
                total += float(np.nan_to_num(np.mean((changed[output] - exact[output]) ** 2), nan=1e30, posinf=1e30))
        return total / len(self._windows)

    def best_clipping(self) -> Ranges:
        """Gives each of the worst tensors a narrower range, where one at least halves its error."""
        worst = sorted((x for x in self.errors if not x.of_weights), key=self.errors.__getitem__, reverse=True)
        better = {}
        for rounding in worst[:_MOST_CLIPPED]:
            if self.errors[rounding] <= _NEGLIGIBLE_SHARE * self.errors[worst[0]]:
                break
            options = [self.levels.clipped(rounding.node, share) for share in _CLIPPED_SHARES]
            best = min(((limits, self._error(rounding, limits)) for limits in options), key=lambda pair: pair[1])
            if best[1] < self.errors[rounding] / 2:
                better[rounding.node] = best[0]
        return better
