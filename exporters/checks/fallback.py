"""Quantises a graph to int8. If its error is too large, it clips ranges, and then lets layers fall back to float.

Every candidate is scored as `parity` would score it, on the calibration data in the desktop interpreter.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from exporters.backends.manifest import port_of
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.backends.tflite.writer import write_graph
from exporters.bundle import Footprint
from exporters.checks.quantisation_error import ERROR_LIMITS, MIN_AGREEMENT, relative_error
from exporters.graph import Graph, Node, execute, ops
from exporters.graph.execute import Inputs
from exporters.quantise.levels import Levels, measure
from exporters.quantise.quantiser import float_layers, layer_names, to_int8
from exporters.quantise.sensitivity import Rounding, Sensitivity, work
from exporters.results import Fallback, FallbackStage
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.progress import note
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.agreement import MIN_CLASS_DICE, class_faults, class_losses
from tinyml_smolk.tasks.values import relative_errors

_SCORED_MACS, _FEWEST_SCORED = 400_000_000, 16
_MARGIN = 0.5  # a share of `parity`'s limits that leaves room for other signals
_CLIPPED_SHARES = (1e-4, 1e-3)
_WORTH_CLIPPING = 0.8  # clipping must bring a range, and then the error, under this share of what it was
_MAX_ISLAND_TRIES = 8
_ISLAND_GAIN = 3  # each island should cut the error of the one before by this factor
_ISLAND_OVERHEAD = 0.02  # of the model's work; keeps a nearly free layer from being chosen for a trifling gain
_BORROWED_ERRORS = 32
_UNSEEN_GAIN = 2.0  # ranges were chosen on the calibration data, so errors are larger on other signals


@dataclass(frozen=True)
class Trial:
    """One int8 candidate and its scores."""

    graph: Graph
    error: float  # RMS, as a share of the output's spread
    agreement: float | None
    badness: float  # the largest share that it uses of any of `parity`'s limits
    clipped: tuple[Node, ...] = ()
    risk: float = 0.0  # the badness that the labels may well have on other signals
    lost_classes: tuple[str, ...] = ()  # a sentence for each

    @property
    def passes(self) -> bool:
        return self.badness <= 1

    @property
    def has_margin(self) -> bool:
        return max(self.badness, self.risk) <= _MARGIN


class Scorer:
    """Compares int8 graphs with the float graph."""

    def __init__(self, graph: Graph, inputs: Inputs, spec: SignalSpec) -> None:
        count = max(_FEWEST_SCORED, _SCORED_MACS // sum(map(work, graph.nodes)))
        self._inputs, self._spec = execute.spread(inputs, count), spec
        self._expected = execute.run(graph, self._inputs)

    def __call__(self, converted: Graph, clipped: Iterable[Node] = ()) -> Trial:
        runner, task = MicroRunner(write_graph(converted)), task_of(self._spec)
        encoded = [
            map(port_of(node).encode, values) for node, values in zip(converted.inputs, self._inputs, strict=True)
        ]
        outputs = np.stack([runner.run(window).ravel() for window in zip(*encoded, strict=True)])
        outputs = np.nan_to_num(port_of(converted.output).decode(outputs), nan=1e15, posinf=1e15, neginf=-1e15)
        truth = self._expected.astype(np.float64)
        error = relative_error(truth.size, truth.sum(), np.sum(truth**2), np.sum((outputs - truth) ** 2))
        comparison = task.compare(outputs, truth, None, self._spec)
        agreement, worst = comparison["agreement"], max([error, *relative_errors(comparison).values()])
        by_class = comparison.get("agreement_by_class", {})
        class_loss = max(class_losses(by_class).values(), default=0.0)
        disagreement = risk = 0.0
        if agreement is not None:
            allowed = max(1 - MIN_AGREEMENT, 1.001 / task.decide(truth, self._spec).size)  # one near tie is no fault
            disagreement, risk = (1 - agreement) / allowed, self._likely_disagreement(outputs - truth) / allowed
        badness = max(worst / ERROR_LIMITS["int8"], disagreement, class_loss / (1 - MIN_CLASS_DICE))
        return Trial(converted, error, agreement, badness, tuple(clipped), risk, tuple(class_faults(by_class)))

    def _likely_disagreement(self, errors: np.ndarray) -> float:
        """Estimates the share of labels that would change on other signals, by giving each window others' errors.

        Few windows are near a tie, so a candidate can agree on them all by luck.
        """
        truth, spec = self._expected, self._spec
        if spec.kind.per_sample or len(truth) < 2:
            return 0.0
        others = (_UNSEEN_GAIN * np.roll(errors, turn, 0) for turn in range(1, min(len(truth), _BORROWED_ERRORS + 1)))
        return 1 - float(np.mean([task_of(spec).agreement(truth + error, truth, spec) for error in others]))


def quantise(
    graph: Graph, inputs: Inputs, spec: SignalSpec, footprint: Callable[[Graph], Footprint]
) -> tuple[Graph, Fallback | None]:
    """Gives the cheapest int8 form of `graph` that scores well and fits, and a report unless it is plain int8."""
    levels, score = measure(graph, inputs), Scorer(graph, inputs, spec)
    first = score(to_int8(graph, levels))
    if first.has_margin or (first.passes and not any(map(_needs_margin, graph.nodes))):
        return first.graph, None
    note("Reducing the quantisation error")
    before, trials = footprint(first.graph), [first]
    for trial in _trials(first, graph, levels, inputs, score):
        if before.fits and not footprint(trial.graph).fits:
            break
        trials.append(trial)
        if trial.has_margin:
            break
    best = _best(trials)
    if best.lost_classes:
        message = f"{best.lost_classes[0]} No fallback to float that fits cures that. Run `smolk parity`."
        warnings.warn(message, SmolkWarning, stacklevel=2)
    if best is first:
        return first.graph, None
    report: Fallback = {
        "clipped_layers": layer_names(best.clipped),
        "sixteen_bit_layers": layer_names(node for node in best.graph.nodes if isinstance(node, ops.FineSoftmax)),
        "float_layers": float_layers(best.graph),
        "float_macs": _float_macs(best.graph),
        "before": _stage(first, before),
        "after": _stage(best, footprint(best.graph)),
    }
    return best.graph, report


def _needs_margin(node: Node) -> bool:
    """Tells whether a layer can lose much more on signals that calibration did not see, as norms and attention do."""
    if isinstance(node, ops.LookupTable):
        return any(map(_needs_margin, node.steps))
    return isinstance(node, ops.MatMul | ops.Attention | ops.Recurrent) or (
        isinstance(node, ops.Activation) and node.float_only
    )


def _best(trials: list[Trial]) -> Trial:
    """Chooses among trials that come in order of cost. If none passes, the nearest to passing is taken.

    Otherwise it is the cheapest that passes, or the last if that has a margin and costs little more:
    at most half of the model's multiply-adds.
    """
    cheapest = next((trial for trial in trials if trial.passes), None)
    if cheapest is None:
        return min(trials, key=lambda trial: trial.badness)
    last = trials[-1]
    return last if last.has_margin and 2 * (_slowed(last) - _slowed(cheapest)) <= last.graph.macs else cheapest


def _slowed(trial: Trial) -> int:
    """Counts the multiply-adds in float, but for those of recurrent layers, which are hardly slower there."""
    return sum(node.macs for node in trial.graph.nodes if not node.quant and not isinstance(node, ops.Recurrent))


def _trials(plain: Trial, graph: Graph, levels: Levels, inputs: Inputs, score: Scorer) -> Iterator[Trial]:
    """Yields the candidates to follow `plain`, the cheapest first: clipped ranges, growing float islands, all float."""
    sensitivity = Sensitivity(graph, levels, inputs)
    options = [sensitivity.best_clipping(), *(_clipped_everywhere(graph, levels, share) for share in _CLIPPED_SHARES)]
    best, chosen = plain, levels
    for ranges in filter(None, options):
        narrowed = dataclasses.replace(levels, ranges=levels.ranges | ranges)
        trial = score(to_int8(graph, narrowed), ranges)
        if trial.error < _WORTH_CLIPPING * best.error and trial.badness <= best.badness:
            best, chosen = trial, narrowed
    if chosen is not levels:
        yield best
        sensitivity = Sensitivity(graph, chosen, inputs)
    for island in _growing_islands(graph, sensitivity.errors):
        yield score(to_int8(graph, chosen, island), (node for node in best.clipped if node not in island))
    yield score(to_int8(graph, levels, graph.nodes))


def _clipped_everywhere(graph: Graph, levels: Levels, share: float) -> dict[Node, np.ndarray]:
    ranges = {node: levels.clipped(node, share) for node in graph.nodes if not (node.keeps_scale or node.fixed_scale)}
    return {
        node: limits
        for node, limits in ranges.items()
        if 0 < np.ptp(limits) < _WORTH_CLIPPING * np.ptp(levels.ranges[node])
    }


def _growing_islands(graph: Graph, errors: dict[Rounding, float]) -> Iterator[set[Node]]:
    """Yields ever larger sets of nodes to keep in float, adding first what removes most error for the least work."""
    island: set[Node] = set()
    left, least_cost = dict(errors), _ISLAND_OVERHEAD * sum(map(work, graph.nodes))
    for _ in range(_MAX_ISLAND_TRIES):
        goal = sum(left.values()) / _ISLAND_GAIN
        while sum(left.values()) > goal:
            island |= max(left, key=lambda x: left[x] / (least_cost + sum(map(work, x.cure - island)))).cure
            left = {rounding: error for rounding, error in left.items() if not rounding.cure <= island}
        if goal:
            yield set(island)


def _float_macs(graph: Graph) -> int:
    return sum(node.macs for node in graph.nodes if not node.quant)


def _stage(trial: Trial, needs: Footprint) -> FallbackStage:
    return {
        "drift": trial.error,
        "agreement": trial.agreement,
        "arena_bytes": needs.arena_bytes,
        "flash_bytes": needs.flash_bytes,
    }
