"""Quantises a graph, and cuts its error if that is too large.

Ranges are clipped first, which costs nothing. Then layers fall back to int16, and last of all to float.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from exporters.backends.native.cycles import estimated_cycles, layer_cycles
from exporters.bundle import Footprint
from exporters.checks.held_out import Scorer, Trial
from exporters.graph import Graph, Node, ops
from exporters.graph.execute import Inputs
from exporters.quantise.levels import Levels
from exporters.quantise.quantiser import float_layers, int16_layers, layer_names
from exporters.quantise.recipe import Folds, Recipe
from exporters.quantise.sensitivity import Rounding, Sensitivity
from exporters.results import Fallback, FallbackStage
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.progress import note
from tinyml_smolk.spec import SignalSpec

_CLIPPED_SHARES = (1e-4, 1e-3)
_WORTH_CLIPPING = 0.8  # clipping must bring a range, and then the error, under this share of what it was
_MOST_TRIES = 6  # at each width
_GAIN_A_TRY = 3  # each try should cut the squared error of the one before by this factor
_EDGE_SHARE = 0.005  # of the model's cycles; keeps a nearly free layer from being chosen for a trifling gain
_WORTH_WIDENING = 0.15  # int16 goes on while it can remove this share of the squared error that is left
_MOST_CYCLES_FOR_A_MARGIN, _MOST_ARENA_FOR_A_MARGIN = 2.0, 1.5  # times those of the first model that passes
_TRIFLING_ARENA_BYTES = 32 * 1024

Footprints = dict[str, Footprint]  # by engine


@dataclass(frozen=True)
class Policy:
    bits: int = 8  # of every layer to begin with
    may_widen: bool = True
    wants_margin: bool = True

    def accepts(self, trial: Trial) -> bool:
        return trial.has_margin if self.wants_margin else trial.passes


def quantise(
    graph: Graph, inputs: Inputs, spec: SignalSpec, footprints: Callable[[Graph], Footprints], policy: Policy
) -> tuple[Graph, Fallback | None]:
    """Gives the cheapest form of `graph` that scores well and fits, and a report unless it is plain int8 or int16."""
    folds = Folds(graph, inputs)
    score = Scorer(folds, spec)
    first = score(Recipe(in_int16=frozenset(graph.nodes if policy.bits == 16 else ())))
    if policy.accepts(first):
        return first.graph, None
    note("Reducing the quantisation error")
    footprints = functools.cache(footprints)
    before, trials = footprints(first.graph), [first]

    def keeps_fitting(trial: Trial) -> bool:
        return all(needs.fits or not before[engine].fits for engine, needs in footprints(trial.graph).items())

    for trial in itertools.takewhile(keeps_fitting, _trials(first, folds, score, policy.may_widen)):
        trials.append(trial)
        if policy.accepts(trial):
            break
    best = _best(trials, footprints)
    if policy.bits == 8 and best.recipe.in_float and best.recipe.in_int16:
        # Float may have cured all that int16 was tried for.
        narrower = score(best.recipe.but(in_int16=frozenset()))
        best = narrower if narrower.has_margin and keeps_fitting(narrower) else best
    if not best.passes:
        _warn(best, policy.may_widen)
    if best is first:
        return first.graph, None
    return best.graph, _report(best, _stage(first, before), _stage(best, footprints(best.graph)), policy)


def _report(best: Trial, before: FallbackStage, after: FallbackStage, policy: Policy) -> Fallback:
    fine_softmaxes = layer_names(node for node in best.graph.nodes if isinstance(node, ops.FineSoftmax))
    return {
        "clipped_layers": layer_names(best.recipe.clipped),
        "sixteen_bit_layers": (int16_layers(best.graph) if policy.bits == 8 else []) + fine_softmaxes,
        "float_layers": float_layers(best.graph),
        "int16_macs": sum(node.macs for node in best.graph.nodes if node.bits == 16),
        "float_macs": sum(node.macs for node in best.graph.nodes if not node.quant),
        "before": before,
        "after": after,
    }


def _warn(best: Trial, may_widen: bool) -> None:
    problem = best.lost_classes[0] if best.lost_classes else "On other signals, the model may miss `parity`'s limits."
    reason = "No fallback to float that fits cures that." if may_widen else "--no-fallback lets no layer be wider."
    warnings.warn(f"{problem} {reason} Run `smolk parity`.", SmolkWarning, stacklevel=3)


def _best(trials: list[Trial], footprints: Callable[[Graph], Footprints]) -> Trial:
    """Chooses the safest trial that passes at a bearable cost. If none passes, the nearest to passing is taken."""
    passing = [trial for trial in trials if trial.passes]
    if not passing:
        return min(trials, key=lambda trial: max(trial.badness, trial.risk))
    costs = [(estimated_cycles(trial.graph), footprints(trial.graph)["native"].arena_bytes) for trial in passing]
    most_cycles = _MOST_CYCLES_FOR_A_MARGIN * costs[0][0]
    most_bytes = max(_MOST_ARENA_FOR_A_MARGIN * costs[0][1], _TRIFLING_ARENA_BYTES)
    bearable = [cycles <= most_cycles and arena <= most_bytes for cycles, arena in costs]
    return min(itertools.compress(passing, bearable), key=lambda trial: trial.risk)


def _trials(plain: Trial, folds: Folds, score: Scorer, may_widen: bool) -> Iterator[Trial]:
    """Yields the candidates to follow `plain`, the cheapest first. Each builds on the one before."""
    last, sensitivity = plain, Sensitivity(folds, plain.recipe)
    if not plain.recipe.in_int16 and (clipped := _clipped(plain, folds, score, sensitivity)):
        yield (last := clipped)
    if not may_widen:
        return
    for may_float in (False, True):
        if sensitivity.recipe is not last.recipe:
            sensitivity = Sensitivity(folds, last.recipe)
        for recipe in _ever_wider(folds.graph, last.recipe, sensitivity.errors, may_float):
            yield (last := score(recipe))
    yield score(Recipe(in_float=frozenset(folds.graph.nodes)))


def _clipped(plain: Trial, folds: Folds, score: Scorer, sensitivity: Sensitivity) -> Trial | None:
    """Gives the best of a few ways to clip ranges, if one is worth it."""
    best, levels = plain, folds.levels(plain.recipe)
    options = [sensitivity.best_clipping(), *(_clipped_everywhere(levels, share) for share in _CLIPPED_SHARES)]
    for clipped in filter(None, options):
        trial = score(plain.recipe.but(clipped=clipped))
        if trial.error < _WORTH_CLIPPING * best.error and trial.badness <= best.badness:
            best = trial
    return None if best is plain else best


def _clipped_everywhere(levels: Levels, share: float) -> dict[Node, float]:
    return {
        node: share
        for node, limits in levels.ranges.items()
        if not (node.keeps_scale or node.fixed_scale)
        and 0 < np.ptp(levels.clipped(node, share)) < _WORTH_CLIPPING * np.ptp(limits)
    }


def _ever_wider(graph: Graph, recipe: Recipe, errors: dict[Rounding, float], may_float: bool) -> Iterator[Recipe]:
    """Yields recipes with ever more wide layers. First goes what removes most error for each cycle that it adds."""
    left = {rounding: error for rounding, error in errors.items() if error > 0}
    edges = _EDGE_SHARE * sum(layer_cycles(node, 8) for node in graph.nodes)
    for _ in range(_MOST_TRIES):
        goal, start = sum(left.values()) / _GAIN_A_TRY, recipe
        while sum(left.values()) > goal and (options := _worth_curing(left, may_float)):
            chosen = max(options, key=lambda x: left[x] / (edges + _added_cycles(recipe, x)))
            recipe = _cured(recipe, chosen)
            left = {rounding: error for rounding, error in left.items() if not _is_cured(recipe, rounding)}
        if recipe is not start:
            yield recipe


def _worth_curing(errors: dict[Rounding, float], may_float: bool) -> list[Rounding]:
    options = [rounding for rounding in errors if may_float or not rounding.needs_float]
    return options if sum(errors[x] for x in options) > _WORTH_WIDENING * sum(errors.values()) else []


def _added_cycles(recipe: Recipe, rounding: Rounding) -> float:
    bits = None if rounding.needs_float else 16
    changes = (
        layer_cycles(node, bits) - layer_cycles(node, 16 if node in recipe.in_int16 else 8)
        for node in rounding.cure - recipe.in_float
    )
    return max(0.0, math.fsum(changes))


def _cured(recipe: Recipe, rounding: Rounding) -> Recipe:
    """A tensor that has levels enough is no longer clipped."""
    if rounding.needs_float:
        recipe = recipe.but(in_float=recipe.in_float | rounding.cure)
    else:
        recipe = recipe.but(in_int16=recipe.in_int16 | rounding.cure)
    if rounding.of_weights:
        return recipe
    return recipe.but(clipped={node: share for node, share in recipe.clipped.items() if node is not rounding.node})


def _is_cured(recipe: Recipe, rounding: Rounding) -> bool:
    return rounding.cure <= (recipe.in_float if rounding.needs_float else recipe.in_float | recipe.in_int16)


def _stage(trial: Trial, footprints: Footprints) -> FallbackStage:
    needs = footprints["native"]
    return {
        "drift": trial.error,
        "agreement": trial.agreement,
        "estimated_cycles": estimated_cycles(trial.graph),
        "arena_bytes": needs.arena_bytes,
        "ram_bytes": needs.ram_bytes,
        "flash_bytes": needs.flash_bytes,
    }
