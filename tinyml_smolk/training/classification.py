"""Training a classifier: split by record or patient, fit, choose thresholds on validation, and save."""

import contextlib
import dataclasses
import hashlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from tinyml_smolk.datasets.ecg.loading import EcgSet
from tinyml_smolk.datasets.labelled_ecg import load_labelled, remember
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.inference.evaluation import BOOTSTRAP_DRAWS, score_set
from tinyml_smolk.metrics.classes import best_threshold, class_flags
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.classifier import SmolkClassifier
from tinyml_smolk.models.ecgencode import EcgencodeModel1, EcgencodeModel2
from tinyml_smolk.models.kernel_bank import kernel_counts
from tinyml_smolk.models.predictors import predict_windows
from tinyml_smolk.progress import note
from tinyml_smolk.results import ClassifierTraining
from tinyml_smolk.training import int8_grid, trainees
from tinyml_smolk.training.ecg_batches import Batches
from tinyml_smolk.training.ecg_recipes import Recipe, choose_recipe
from tinyml_smolk.training.loop import open_device, run_steps, save_trained
from tinyml_smolk.training.losses import class_weights, focal_loss

__all__ = ["train_classifier"]

SYNTHETIC_WINDOWS = 900
_CHUNK = 128  # windows whose activations are in memory at once
_SAMPLE_WINDOWS = 1024
_MOST_VALIDATIONS = 100

Template = SmolkClassifier | EcgencodeModel1 | EcgencodeModel2


@dataclass(frozen=True)
class _Job:
    template: Template  # gives the shape; its weights are not used
    recipe_name: str
    recipe: Recipe
    data: EcgSet
    seed: int
    device: torch.device


def train_classifier(
    architecture: str,
    data: str | Path | Windows,
    out: str | Path,
    *,
    size: str = "medium",
    steps: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    recipe: str = "default",
    classes: Sequence[str] | None = None,
    activation: str = "relu",
    folds: int | None = None,
    **reading: Any,
) -> ClassifierTraining:
    """Train on the training split, write the checkpoint `out`, and return its scores on the validation split.

    The test split is left for `evaluate_classifier`. `size` and `activation` shape a SMoLK
    classifier. `folds` first cross-validates within the training split, and keeps each fold's checkpoint beside
    `out`. `reading` goes to `load_windows`. An interrupted run continues when it is called again.
    """
    chosen, out = choose_recipe(architecture, recipe, classes), Path(out)
    template, target = _template(architecture, chosen, size, activation), open_device(device)
    if steps is not None and steps < 1:
        raise InputError(f"{steps} steps were asked for.", "Ask for at least one.")
    if folds is not None and folds < 2:
        raise InputError(f"Cross-validation cannot use {folds} folds.", "Give 2 or more.")
    if out.is_dir():
        raise InputError(f"{out} is a folder.", "Give a file name.")
    chosen = dataclasses.replace(chosen, steps=steps or chosen.steps)
    reading.setdefault("limit", SYNTHETIC_WINDOWS if data == "synthetic" else None)
    found = load_labelled(data, chosen.spec, **reading)
    job, training = _Job(template, recipe, chosen, found, seed, target), found.indices("train")
    split = "validation" if len(found.indices("validation")) else "train"
    if split == "train":
        message = f"{found.windows.name} is too small to have a validation split; the scores are on training records."
        warnings.warn(message, SmolkWarning, stacklevel=2)
    crossed = {"cross_validation": _cross_validate(job, training, folds, out)} if folds else {}
    model = _fit(job, training, out)
    result = {
        "model": model.name,
        "architecture": architecture,
        "out": str(out),
        "data": found.windows.name,
        "synthetic": found.windows.synthetic,
        **{key: model.provenance[key] for key in ("recipe", "steps", "seed", "training_windows", "loss")},
        "thresholds": list(model.spec.thresholds),
        "skipped": found.skipped,
        "split": split,
        **score_set(model, found, found.indices(split), BOOTSTRAP_DRAWS, seed),
        **crossed,
    }
    return cast(ClassifierTraining, result)


def _template(architecture: str, recipe: Recipe, size: str, activation: str) -> Template:
    classes = len(recipe.spec.classes)
    if architecture == SmolkClassifier.architecture:
        return SmolkClassifier(kernel_counts(size), classes, activation=activation)
    if (size, activation) != ("medium", "relu"):
        raise InputError(f"{architecture} has one size and its own activations.", "Leave out --size and --activation.")
    return EcgencodeModel1(classes) if architecture == EcgencodeModel1.architecture else EcgencodeModel2(classes)


def fold_numbers(positions: np.ndarray, folds: int) -> np.ndarray:
    """A fold from 0 for each window. Windows at one position, which a record or patient has, stay together."""
    places, ranks = np.unique(positions, return_inverse=True)
    if len(places) < folds:
        raise InputError(
            f"The training split has {len(places)} records, patients or published folds, too few for {folds} folds.",
            "Ask for fewer.",
        )
    return ranks % folds


def _cross_validate(job: _Job, training: np.ndarray, folds: int, out: Path) -> dict[str, Any]:
    numbers = fold_numbers(job.data.positions[training], folds)
    results: list[dict[str, Any]] = []
    for fold in range(folds):
        note(f"Fold {fold + 1} of {folds}.")
        path, rest = out.with_name(f"{out.stem}.fold{fold + 1}{out.suffix}"), training[numbers != fold]
        model = _finished_earlier(job, rest, path) or _fit(job, rest, path)
        results.append({"out": str(path), **score_set(model, job.data, training[numbers == fold], 0, job.seed)})
    summary = {}
    for key in ("f1", "macro_auc"):
        values = [result[key] for result in results if result[key] is not None]
        summary[key] = {"mean": np.mean(values), "deviation": np.std(values, ddof=1)} if len(values) > 1 else None
    return {"folds": results, "summary": summary}


def _finished_earlier(job: _Job, training: np.ndarray, path: Path) -> Model | None:
    with contextlib.suppress(InputError):
        model = load_model(path)
        if _identity(job, training).items() <= model.provenance.items():
            return model
    return None


def _identity(job: _Job, training: np.ndarray) -> dict[str, Any]:
    """What decides a run's result."""
    digest = hashlib.sha256(job.data.records[training].tobytes() + job.data.labels[training].tobytes())
    digest.update(job.data.windows.signals[training[:: math.ceil(len(training) / 64)]].tobytes())
    return {
        "recipe": job.recipe_name,
        "steps": job.recipe.step_count(len(training)),
        "seed": job.seed,
        "shape": repr(job.template.config),
        "classes": list(job.recipe.spec.classes),
        "data": digest.hexdigest()[:16],
    }


def _fit(job: _Job, training: np.ndarray, out: Path) -> Model:
    recipe, spec, data = job.recipe, job.recipe.spec, job.data
    _require_examples(job, training)
    identity, validation = _identity(job, training), data.indices("validation")
    steps, coarse = identity["steps"], recipe.constrained and not isinstance(job.template, SmolkClassifier)
    note(f"Training on {len(training):,} windows for {steps:,} steps.")
    batches = Batches(data, training, recipe, trainees.POOLING if coarse else 1, steps, job.seed)
    trainee, multilabel = _trainee(job, batches).to(job.device), not spec.kind.exclusive
    weights = class_weights(torch.tensor(batches.class_shares(), dtype=torch.float32), multilabel).to(job.device)
    if recipe.constrained:  # single classes are already drawn halfway to balance
        weights = weights.sqrt() if multilabel else torch.ones_like(weights)

    def loss(step: int) -> Iterator[torch.Tensor]:
        inputs, labels = batches.draw(step, recipe.batch)
        for *chunk, answers in zip(*(values.to(job.device).split(_CHUNK) for values in (*inputs, labels)), strict=True):
            yield focal_loss(trainee(*chunk), answers, weights, recipe.gamma) * len(answers) / len(labels)

    def sensitivity() -> float:
        scores = score_set(Model(trainee.finished(), spec), data, validation, 0, job.seed)
        found = scores["by_class"]["sensitivity"][spec.classes[1]] if len(spec.classes) == 2 else scores["sensitivity"]
        return math.nan if found is None else found

    progress = run_steps(
        trainee,
        _optimiser(trainee, recipe),
        loss,
        lambda step: recipe.rate_at(step, steps),
        steps=steps,
        seed=job.seed,
        out=out,
        identity=identity,
        score=sensitivity if recipe.keeps_most_sensitive and len(validation) else None,
        score_every=max(math.ceil(len(training) / recipe.batch), steps // _MOST_VALIDATIONS),
    )
    provenance = identity | {
        "synthetic": data.windows.synthetic,
        "training_windows": len(training),
        "loss": progress.loss,
        "seen": remember(data, np.r_[training, validation]),
    }
    model = Model(trainee.finished(), spec, out.stem, provenance)
    if recipe.constrained and isinstance(model.network, SmolkClassifier):
        int8_grid.balance_ranges(model.network, *batches.draw(0, _SAMPLE_WINDOWS)[0])
        int8_grid.round_weights(model.network)
    model.spec = dataclasses.replace(spec, thresholds=_thresholds(model, data, validation))
    save_trained(model, out)
    return model


def _require_examples(job: _Job, training: np.ndarray) -> None:
    spec = job.recipe.spec
    counts = class_flags(job.data.labels[training], spec).sum(0)
    absent = [name for name, count in zip(spec.classes, counts, strict=True) if not count]
    if len(training) < 2 or len(absent) > (0 if spec.kind.exclusive else len(spec.classes) - 1):
        raise InputError(
            f"The {len(training)} training windows of {job.data.windows.name} have too few examples"
            f" of {', '.join((absent or spec.classes)[:10])}.",
            "Give more records, or choose other --classes.",
        )


def _trainee(job: _Job, batches: Batches) -> trainees.Trainee:
    template, spec = job.template, job.recipe.spec
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(job.seed)
        if not job.recipe.constrained:
            return trainees.Unconstrained(type(template)(**template.config))
        if not isinstance(template, SmolkClassifier):
            return trainees.CoarseEcgencode(template)
        (_, spectra), _ = batches.draw(0, _SAMPLE_WINDOWS)
        counts = template.bank.counts
        return trainees.ShapedClassifier(counts, len(spec.classes), template.activation, spectra, spec.rate_hz)


def _optimiser(trainee: trainees.Trainee, recipe: Recipe) -> torch.optim.Optimizer:
    learned = [parameter for parameter in trainee.parameters() if parameter.requires_grad]
    if not recipe.constrained:
        return torch.optim.AdamW(learned, weight_decay=recipe.weight_decay)
    groups: list[dict[str, Any]] = [
        {"params": [parameter for parameter in learned if parameter.ndim > 1]},
        {"params": [parameter for parameter in learned if parameter.ndim == 1], "weight_decay": 0.0},
    ]
    return torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=recipe.weight_decay)


def _thresholds(model: Model, data: EcgSet, validation: np.ndarray) -> tuple[float, ...]:
    """Those with the highest F1 on validation. Three or more exclusive classes have none: the likeliest wins."""
    spec = model.spec
    if not len(validation) or (spec.kind.exclusive and len(spec.classes) > 2):
        return ()
    probabilities = predict_windows(model, data.windows.signals, validation)
    truth = class_flags(data.labels[validation], spec)
    columns = [1] if spec.kind.exclusive else range(len(spec.classes))
    return tuple(best_threshold(probabilities[:, column], truth[:, column]) for column in columns)
