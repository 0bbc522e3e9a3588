"""Mends an int8 model that drifts on its calibration data: first with narrower ranges, then with float islands.

Every candidate is judged as `parity` would judge it, in the desktop interpreter.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from exporters.backends.tflite.interpreter import MicroRunner
from exporters.backends.tflite.writer import write_graph
from exporters.bundle import Footprint, Port
from exporters.checks.drift import DRIFT_LIMITS, MIN_AGREEMENT, relative_error
from exporters.graph import Graph, Node, execute, ops
from exporters.graph.execute import Inputs
from exporters.quantise.direct import float_layers, layer_names, to_int8
from exporters.quantise.levels import Levels, measure
from exporters.quantise.sensitivity import Rounding, Sensitivity, work
from exporters.results import Mended, MendingStage
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.agreement import MIN_CLASS_DICE, class_faults, class_losses
from tinyml_smolk.tasks.values import relative_errors

_JUDGED_MACS, _FEWEST_JUDGED = 400_000_000, 16
_CLIPPED_SHARES = (1e-4, 1e-3)
_MAX_ISLAND_TRIES = 8
_BORROWED_ERRORS = 32
_UNSEEN_GAIN = 2.0  # ranges were chosen on the calibration data, so errors are larger on other signals


@dataclass(frozen=True)
class Trial:
    graph: Graph
    drift: float
    agreement: float | None
    badness: float  # up to 1 passes `parity`; up to a half leaves a margin for other signals
    clipped: tuple[Node, ...] = ()
    risk: float = 0.0  # the badness that the verdicts may well have on other signals
    lost_classes: tuple[str, ...] = ()  # a sentence for each

    @property
    def passes(self) -> bool:
        return self.badness <= 1

    @property
    def has_margin(self) -> bool:
        return max(self.badness, self.risk) <= 0.5


class Judge:
    """Holds converted graphs against the float graph. Without `by_verdicts`, only the output's error counts."""

    def __init__(self, graph: Graph, inputs: Inputs, spec: SignalSpec, by_verdicts: bool = True) -> None:
        count = max(_FEWEST_JUDGED, _JUDGED_MACS // sum(map(work, graph.nodes)))
        chosen = np.unique(np.linspace(0, len(inputs[0]) - 1, count).round().astype(int))
        self._inputs, self._spec = [values[chosen] for values in inputs], spec
        self._expected = execute.run(graph, self._inputs)
        self._by_verdicts = by_verdicts

    def __call__(self, converted: Graph, clipped: Iterable[Node] = ()) -> Trial:
        runner, task = MicroRunner(write_graph(converted)), task_of(self._spec)
        encoded = [map(_port(node).encode, values) for node, values in zip(converted.inputs, self._inputs, strict=True)]
        outputs = np.stack([runner.run(window).ravel() for window in zip(*encoded, strict=True)])
        outputs = np.nan_to_num(_port(converted.output).decode(outputs), nan=1e15, posinf=1e15, neginf=-1e15)
        truth = self._expected.astype(np.float64)
        drift = relative_error(truth.size, truth.sum(), np.sum(truth**2), np.sum((outputs - truth) ** 2))
        comparison = task.compare(outputs, truth, None, self._spec)
        agreement, worst = comparison["agreement"], max([drift, *relative_errors(comparison).values()])
        by_class = comparison.get("agreement_by_class", {}) if self._by_verdicts else {}
        class_loss = max(class_losses(by_class).values(), default=0.0)
        disagreement = risk = 0.0
        if self._by_verdicts and agreement is not None:
            allowed = max(1 - MIN_AGREEMENT, 1.001 / task.decide(truth, self._spec).size)  # one near tie is no fault
            disagreement, risk = (1 - agreement) / allowed, self._likely_disagreement(outputs - truth) / allowed
        badness = max(worst / DRIFT_LIMITS["int8"], disagreement, class_loss / (1 - MIN_CLASS_DICE))
        return Trial(converted, drift, agreement, badness, tuple(clipped), risk, tuple(class_faults(by_class)))

    def _likely_disagreement(self, errors: np.ndarray) -> float:
        """Few windows are near a tie, so a candidate can agree by luck. Each window also gets others' errors."""
        truth, spec = self._expected, self._spec
        if spec.kind.per_sample or len(truth) < 2:
            return 0.0
        others = (_UNSEEN_GAIN * np.roll(errors, turn, 0) for turn in range(1, min(len(truth), _BORROWED_ERRORS + 1)))
        return 1 - float(np.mean([task_of(spec).agreement(truth + error, truth, spec) for error in others]))


def _port(node: Node) -> Port:
    return Port(node.name, node.shape, "int8" if node.quant else "float32", node.scale, node.zero_point)


def mend(
    first: Trial, graph: Graph, inputs: Inputs, judge: Judge, footprint: Callable[[Graph], Footprint]
) -> tuple[Graph, Mended] | None:
    """The cheapest conversion of the float `graph` that does well and still fits; None if none beats `first`."""
    before, trials = footprint(first.graph), [first]
    for trial in _trials(graph, inputs, judge):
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
        return None
    report: Mended = {
        "clipped_layers": layer_names(best.clipped),
        "sixteen_bit_layers": layer_names(node for node in best.graph.nodes if isinstance(node, ops.FineSoftmax)),
        "float_layers": float_layers(best.graph),
        "float_macs": _float_macs(best.graph),
        "before": _stage(first, before),
        "after": _stage(best, footprint(best.graph)),
    }
    return best.graph, report


def _best(trials: list[Trial]) -> Trial:
    """The cheapest that passes, or the last for its margin, unless that puts half of the model more in float."""
    cheapest = next((trial for trial in trials if trial.passes), None)
    if cheapest is None:
        return min(trials, key=lambda trial: trial.badness)
    last = trials[-1]
    return last if last.has_margin and 2 * (_slowed(last) - _slowed(cheapest)) <= last.graph.macs else cheapest


def _slowed(trial: Trial) -> int:
    """Multiply-adds in float. A recurrent layer is hardly slower there."""
    return sum(node.macs for node in trial.graph.nodes if not node.quant and not isinstance(node, ops.Recurrent))


def _trials(graph: Graph, inputs: Inputs, judge: Judge) -> Iterator[Trial]:
    """In order of cost."""
    levels = measure(graph, inputs)
    best = judge(to_int8(graph, levels))
    yield best
    sensitivity = Sensitivity(graph, levels, inputs)
    clipping = sensitivity.best_clipping()
    options = [{rounding.node: limits for rounding, (limits, _) in clipping.items()}]
    options += [_clipped_everywhere(graph, levels, share) for share in _CLIPPED_SHARES]
    chosen = levels
    for ranges in filter(None, options):
        narrowed = dataclasses.replace(levels, ranges=levels.ranges | ranges)
        trial = judge(to_int8(graph, narrowed), ranges)
        if trial.drift < 0.8 * best.drift and trial.badness <= best.badness:
            best, chosen = trial, narrowed
    if chosen is not levels:
        yield best
        sensitivity = Sensitivity(graph, chosen, inputs)
    for island in _growing_islands(graph, sensitivity.errors):
        yield judge(to_int8(graph, chosen, island), (node for node in best.clipped if node not in island))
    yield judge(to_int8(graph, levels, graph.nodes))


def _clipped_everywhere(graph: Graph, levels: Levels, share: float) -> dict[Node, np.ndarray]:
    ranges = {node: levels.clipped(node, share) for node in graph.nodes if not (node.keeps_scale or node.fixed_scale)}
    return {node: limits for node, limits in ranges.items() if 0 < np.ptp(limits) < 0.8 * np.ptp(levels.ranges[node])}


def _growing_islands(graph: Graph, errors: dict[Rounding, float]) -> Iterator[set[Node]]:
    """Each leaves a third of the error of the one before, and takes first what mends most for the least work."""
    island: set[Node] = set()
    left, least_cost = dict(errors), sum(map(work, graph.nodes)) / 50
    for _ in range(_MAX_ISLAND_TRIES):
        goal = sum(left.values()) / 3
        while sum(left.values()) > goal:
            island |= max(left, key=lambda x: left[x] / (least_cost + sum(map(work, x.cure - island)))).cure
            left = {rounding: error for rounding, error in left.items() if not rounding.cure <= island}
        if goal:
            yield set(island)


def _float_macs(graph: Graph) -> int:
    return sum(node.macs for node in graph.nodes if not node.quant)


def _stage(trial: Trial, needs: Footprint) -> MendingStage:
    return {
        "drift": trial.drift,
        "agreement": trial.agreement,
        "arena_bytes": needs.arena_bytes,
        "flash_bytes": needs.flash_bytes,
    }
