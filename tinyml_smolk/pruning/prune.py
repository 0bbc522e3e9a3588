"""The two ways to prune a segmenter, each from a model to a smaller checkpoint and a report."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from tinyml_smolk.datasets.load import load_windows, synthetic_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import CheckError, InputError, SmolkWarning
from tinyml_smolk.inference.evaluation import predict_masks
from tinyml_smolk.metrics.segmentation import score_masks
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.checkpoints import load_model, require_checkpoint_place, save_model
from tinyml_smolk.models.segmenter import SmolkSegmenter
from tinyml_smolk.pruning.activations import Candidate, candidate_masks, pruning_path
from tinyml_smolk.pruning.correlated import PAPER_RATIOS, merge_correlated
from tinyml_smolk.pruning.costs import Cost, estimate_cost
from tinyml_smolk.results import MaskScores, PruneResult

__all__ = ["prune_by_activations", "prune_correlated"]

CALIBRATION_WINDOWS = 128
DEFAULT_DICE_DROP = 0.005
_SYNTHETIC_WINDOWS, _SYNTHETIC_SEED = 64, 1
_SIZES_TRIED = 48
_WORRYING_AGREEMENT = 0.85


def prune(model: str | Path | Model, out: str | Path, method: str = "activations", **options: Any) -> PruneResult:
    """`options` are those of `prune_by_activations`, or for the method `correlated` of `prune_correlated`."""
    if method not in ("activations", "correlated"):
        raise InputError(f"The method {method!r} is unknown.", "Use activations or correlated.")
    return (prune_by_activations if method == "activations" else prune_correlated)(model, out, **options)


def prune_correlated(
    model: str | Path | Model,
    out: str | Path,
    *,
    ratios: Sequence[float] = PAPER_RATIOS,
    distance: str = "euclidean",
    data: str | Path | Windows = "synthetic",
    fast: bool = False,
    **reading: Any,
) -> PruneResult:
    """The paper's method, with one ratio for each kernel length, long first. `data` is only scored on.

    `distance` is euclidean, cosine, manhattan or spectral. `fast` estimates costs for `export --fast`.
    """
    model, network = _open(model, out)
    pruned = merge_correlated(network, ratios, distance)
    check = _Check.of(model, data, reading)
    return _finish(
        model, pruned, Path(out), check, fast, {"method": "correlated", "distance": distance, "ratios": list(ratios)}
    )


def prune_by_activations(
    model: str | Path | Model,
    out: str | Path,
    *,
    data: str | Path | Windows = "synthetic",
    remove: float | None = None,
    max_cycles: float | None = None,
    max_flash_bytes: float | None = None,
    max_dice_drop: float | None = None,
    fast: bool = False,
    **reading: Any,
) -> PruneResult:
    """Choose kernels and refit their weights from activations on `data`.

    With budgets (`remove` is a share of the parameters), the result is the largest model within all of them, and
    `max_dice_drop` is a check on it. With none, it is the smallest model within `max_dice_drop`.
    `fast` sets cycles and flash against `export --fast`. `reading` goes to `load_windows`.
    """
    model, network = _open(model, out)
    if remove is not None and not 0 <= remove < 1:
        raise InputError(f"A share of {remove} cannot be removed.", "Give one from 0 to below 1, such as 0.5.")
    if not all(limit is None or limit >= 0 for limit in (max_cycles, max_flash_bytes, max_dice_drop)):
        raise InputError("A limit is negative or not a number.", "Give 0 or more.")
    check = _Check.of(model, data, reading)
    path = pruning_path(network, calibration_signals(model, check.windows), model.spec)
    costs = [estimate_cost(candidate.counts, model.spec.window, fast) for candidate in path]
    most_parameters = None if remove is None else (1 - remove) * costs[0].parameters
    limits = {"parameters": most_parameters, "cycles": max_cycles, "flash_bytes": max_flash_bytes}
    if budget := {name: limit for name, limit in limits.items() if limit is not None}:
        chosen = path[_largest_within(costs, budget)]
    else:
        chosen = _smallest_within(
            model, network, path, check, DEFAULT_DICE_DROP if max_dice_drop is None else max_dice_drop
        )
    return _finish(model, chosen.build(network), Path(out), check, fast, {"method": "activations"}, max_dice_drop)


def calibration_signals(model: Model, windows: Windows) -> np.ndarray:
    """A model that learned from synthetic pulses is refitted on them too, or it would forget what they taught it."""
    if windows.synthetic or model.provenance.get("recipe") != "default":
        return windows.signals
    return np.concatenate([windows.signals, synthetic_windows(model.spec, _SYNTHETIC_WINDOWS, _SYNTHETIC_SEED).signals])


@dataclasses.dataclass(frozen=True)
class _Check:
    """The windows that pruning is scored on. Without labels, the original's masks stand in for them."""

    windows: Windows
    original_masks: np.ndarray

    @classmethod
    def of(cls, model: Model, data: str | Path | Windows, reading: dict[str, Any]) -> "_Check":
        if not isinstance(data, Windows):
            data = load_windows(data, model.spec, **{"limit": CALIBRATION_WINDOWS, **reading})
        return cls(data, predict_masks(model, data.signals, model.spec))

    def scores(self, masks: np.ndarray) -> MaskScores:
        return score_masks(masks, self.original_masks if self.windows.labels is None else self.windows.labels)

    def dice_drop(self, masks: np.ndarray) -> float:
        return self.scores(self.original_masks)["dice"] - self.scores(masks)["dice"]


def _open(model: str | Path | Model, out: str | Path) -> tuple[Model, SmolkSegmenter]:
    opened = model if isinstance(model, Model) else load_model(model)
    if not isinstance(opened.network, SmolkSegmenter):
        raise InputError(f"{opened.name} is a {opened.network.architecture}.", "Only a smolk-segmenter can be pruned.")
    require_checkpoint_place(Path(out))
    if not isinstance(model, Model) and Path(model).resolve() == Path(out).resolve():
        raise InputError(f"--out {out} is the model itself.", "Give another file name, so that the original is kept.")
    return opened, opened.network


def _largest_within(costs: list[Cost], budget: dict[str, float]) -> int:
    for name, limit in budget.items():
        if (least := getattr(costs[-1], name)) > limit:
            raise CheckError(
                f"Even one kernel takes {least:,} {name.replace('_', ' ')}, and the budget is {limit:,.0f}.",
                "Raise the budget; --fast lowers cycles and flash.",
            )
    return next(
        index for index, cost in enumerate(costs) if all(getattr(cost, name) <= budget[name] for name in budget)
    )


def _smallest_within(
    model: Model, network: SmolkSegmenter, path: list[Candidate], check: _Check, drop: float
) -> Candidate:
    """Stops before the first size that fails, since a smaller one that passes has only been lucky."""
    places = np.unique(np.linspace(0, len(path) - 1, _SIZES_TRIED).round().astype(int))
    tried = [path[place] for place in places]
    masks = candidate_masks(network, tried, check.windows.signals, model.spec)
    failing = [index for index in range(1, len(tried)) if check.dice_drop(masks[index]) > drop]
    return tried[failing[0] - 1] if failing else tried[-1]


def _finish(
    model: Model,
    network: SmolkSegmenter,
    out: Path,
    check: _Check,
    fast: bool,
    settings: dict[str, Any],
    max_dice_drop: float | None = None,
) -> PruneResult:
    pruned = Model(network, model.spec, out.stem, {**model.provenance, "pruned": {"from": model.name, **settings}})
    pruned.provenance.pop("calibration", None)  # that was checked for the original's weights
    masks = predict_masks(pruned, check.windows.signals, model.spec)
    drop = check.dice_drop(masks)
    if max_dice_drop is not None and drop > max_dice_drop:
        raise CheckError(
            f"The pruned model loses {drop:.4f} DICE, over the {max_dice_drop:g} allowed, and was not written.",
            "Raise the budget or the allowed drop.",
        )
    save_model(pruned, out)
    agreement = float(np.mean(masks == check.original_masks))
    if agreement < _WORRYING_AGREEMENT:
        warnings.warn(f"The pruned model keeps only {agreement:.0%} of the original's mask.", SmolkWarning, 3)

    def summary(counts: list[int], found: np.ndarray) -> dict[str, Any]:
        return {"kernels": counts, **estimate_cost(counts, model.spec.window, fast)._asdict(), **check.scores(found)}

    before = summary(model.network.config["counts"], check.original_masks)
    after = summary(network.config["counts"], masks)
    result = {
        "model": model.name,
        "out": out,
        **settings,
        "data": check.windows.name,
        "windows": len(check.windows),
        "synthetic": check.windows.synthetic,
        "labelled": check.windows.labels is not None,
        "fast": fast,
        "before": before,
        "after": after,
        "removed": 1 - after["parameters"] / before["parameters"],
        "dice_drop": drop,
        "agreement": agreement,
    }
    return cast(PruneResult, result)
