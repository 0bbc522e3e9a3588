"""Scores a recipe for int8 as `parity` would, on calibration windows that its ranges were measured without."""

from dataclasses import dataclass

import numpy as np

from exporters.backends.manifest import port_of
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.backends.tflite.writer import write_graph
from exporters.checks.quantisation_error import ERROR_LIMITS, MIN_AGREEMENT, relative_error
from exporters.graph import Graph, execute
from exporters.quantise.recipe import Folds, Recipe
from exporters.quantise.sensitivity import work
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.agreement import MIN_CLASS_DICE, class_faults, class_losses
from tinyml_smolk.tasks.values import relative_errors

_SCORED_MACS, _FEWEST_SCORED = 400_000_000, 16
_MARGIN = 0.5  # the share of `parity`'s limits that leaves room for other signals
_BORROWED_ERRORS = 32
# `parity` counts changed labels among few windows, so their expected share must be well under its limit.
_LABEL_SAFETY = 2.0
_ERROR_GAINS = (2.0, 4.0)


@dataclass(frozen=True)
class Trial:
    """One int8 candidate and its scores."""

    recipe: Recipe
    graph: Graph  # calibrated on all windows
    error: float  # RMS, as a share of the output's spread
    agreement: float | None
    badness: float  # the largest share that it uses of any of `parity`'s limits
    risk: float  # the badness to expect on other signals, where the luck of a near tie evens out
    lost_classes: tuple[str, ...]  # a sentence for each

    @property
    def passes(self) -> bool:
        return max(self.badness, self.risk) <= 1

    @property
    def has_margin(self) -> bool:
        return self.passes and self.risk <= _MARGIN


class Scorer:
    """Compares int8 graphs with the float graph, in the desktop interpreter."""

    def __init__(self, folds: Folds, spec: SignalSpec) -> None:
        self._folds, self._spec = folds, spec
        self._numbers = folds.spread(max(_FEWEST_SCORED, _SCORED_MACS // sum(map(work, folds.graph.nodes))))
        self._expected = execute.run(folds.graph, folds.windows(self._numbers))

    def __call__(self, recipe: Recipe) -> Trial:
        outputs, truth, task = self._outputs(recipe), self._expected.astype(np.float64), task_of(self._spec)
        error = relative_error(truth.size, truth.sum(), np.sum(truth**2), np.sum((outputs - truth) ** 2))
        comparison = task.compare(outputs, truth, None, self._spec)
        agreement, worst = comparison["agreement"], max([error, *relative_errors(comparison).values()])
        by_class = comparison.get("agreement_by_class", {})
        class_loss = max(class_losses(by_class).values(), default=0.0)
        badness = risk = max(worst / ERROR_LIMITS["int8"], class_loss / (1 - MIN_CLASS_DICE))
        if agreement is not None:
            allowed = max(1 - MIN_AGREEMENT, 1.001 / task.decide(truth, self._spec).size)  # one near tie is no fault
            badness = max(badness, (1 - agreement) / allowed)
            risk = badness if self._spec.kind.per_sample else max(risk, self._label_risk(outputs - truth))
        graph = self._folds.quantised(recipe)
        return Trial(recipe, graph, error, agreement, badness, risk, tuple(class_faults(by_class)))

    def _outputs(self, recipe: Recipe) -> np.ndarray:
        outputs, fold_of = np.zeros(self._expected.shape), self._folds.of_window[self._numbers]
        for fold in np.unique(fold_of):
            graph = self._folds.quantised(recipe, fold)
            runner, windows = MicroRunner(write_graph(graph)), self._folds.windows(self._numbers[fold_of == fold])
            encoded = [map(port_of(node).encode, values) for node, values in zip(graph.inputs, windows, strict=True)]
            levels = np.stack([runner.run(window).ravel() for window in zip(*encoded, strict=True)])
            outputs[fold_of == fold] = port_of(graph.output).decode(levels)
        return np.nan_to_num(outputs, nan=1e15, posinf=1e15, neginf=-1e15)

    def _label_risk(self, errors: np.ndarray) -> float:
        """Estimates how much of the limit on changed labels other signals would use, by swapping windows' errors.

        Few windows are near a tie, so a candidate can agree on them all by luck. Larger errors reach more windows,
        and change labels in proportion.
        """
        truth, spec = self._expected, self._spec
        others = [np.roll(errors, turn, 0) for turn in range(1, min(len(truth), _BORROWED_ERRORS + 1))]

        def changed(gain: float) -> float:
            return 1 - float(np.mean([task_of(spec).agreement(truth + gain * error, truth, spec) for error in others]))

        return _LABEL_SAFETY * max(changed(gain) / gain for gain in _ERROR_GAINS) / (1 - MIN_AGREEMENT)
