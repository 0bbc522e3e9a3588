"""Scores a model of any task on labelled data."""

import copy
import dataclasses
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from tinyml_smolk.datasets.ecg.loading import EcgSet
from tinyml_smolk.datasets.fingerprints import fingerprints
from tinyml_smolk.datasets.labelled_ecg import count_remembered, load_labelled
from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.datasets.load import load_windows, require_labels
from tinyml_smolk.datasets.segmenter_data import SegmenterData, load_segmenter_data
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, warn
from tinyml_smolk.inference.predicting import run_model
from tinyml_smolk.inference.rate_evaluation import evaluate_rates
from tinyml_smolk.metrics.segmentation import score_masks
from tinyml_smolk.models.predictors import Predictor, as_predictor, predict_windows
from tinyml_smolk.recordings.labels import UNLABELLED
from tinyml_smolk.recordings.stretches import shortest_seconds
from tinyml_smolk.results import (
    ClassifierEvaluation,
    ClassScores,
    Evaluation,
    MaskScores,
    OnData,
    SegmenterEvaluation,
    SetScores,
)
from tinyml_smolk.signal import sliding
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide, task_of
from tinyml_smolk.tasks.class_scores import as_probabilities, score_classes

__all__ = ["evaluate_classifier", "evaluate_segmenter"]

BOOTSTRAP_DRAWS = 1000
# Standard deviations of the noise, as shares of each window's own.
NOISE_LEVELS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0)
_SHOWN_LEVELS = (0.0, 0.3, 1.0)


def evaluate(model: str | Path | Predictor, data: Any, **options: Any) -> Evaluation:
    """Scores a model on labelled data.

    `options` are those of `evaluate_segmenter`, `evaluate_classifier` or `evaluate_rates`, or else `load_windows`.
    """
    model = as_predictor(model)
    if model.spec.kind.marks_artifacts:
        return evaluate_segmenter(model, data, **options)
    if model.spec.kind.has_classes:
        return evaluate_classifier(model, data, **options)
    options.pop("seed", None)  # nothing here is random
    if model.spec.kind.tracks_rate:
        return evaluate_rates(model, data, **options)
    windows = (
        data.spread(options.get("limit")) if isinstance(data, Windows) else load_windows(data, model.spec, **options)
    )
    scores = _score_windows(model, windows.signals, require_labels(windows), model.spec)
    return cast(Evaluation, {**_heading(model, windows), "windows": len(windows), **scores})


def evaluate_segmenter(
    model: str | Path | Predictor,
    data: str | Path | Windows,
    *,
    smoothing: int | None = None,
    noise: bool = False,
    plot: str | Path | None = None,
    seed: int = 0,
    only: Collection[str] = (),
    **reading: Any,
) -> SegmenterEvaluation:
    """Gives the pooled DICE, sensitivity, specificity and the all-artifact DICE.

    Recordings are scored whole, as `segment_recording` labels them, unless a `limit` asks for some windows. `only`
    names the recordings of a collection to score. `smoothing` replaces the model's (0 is none). `noise` adds the
    windows' scores under each of `NOISE_LEVELS`, and `plot` is a file to draw them in. `reading` is as for
    `load_windows`.
    """
    model = _opened(model, "segmenter")
    if plot is not None and not noise:
        raise InputError("--plot draws the curve that --noise measures.", "Give both.")
    spec = model.spec if smoothing is None else dataclasses.replace(model.spec, smoothing=smoothing)
    found = load_segmenter_data(data, spec, only=only, **reading)
    windows = found.windows
    known = set(_provenance(model).get("fingerprints", ()))
    seen = sum(mark in known for mark in fingerprints(windows.signals)) if known else 0
    if seen:
        warn(f"{model.name} was trained on {seen} of these {len(windows)} windows, so the scores flatter it.")
    result: SegmenterEvaluation = {
        **_heading(model, windows),
        "recordings": len(found.recordings),
        "windows": len(windows),
        "windows_trained_on": seen,
        "smoothing": spec.smoothing,
        **score_data(model, found),
    }
    if noise:
        labels = require_labels(windows)
        result["noise"] = [
            {"level": level} | _score_windows(model, with_noise(windows.signals, level, seed), labels, spec)
            for level in NOISE_LEVELS
        ]
    if plot is not None:
        from tinyml_smolk.figures import save_figure
        from tinyml_smolk.inference.noise_plot import noise_figure

        cleanest = windows.signals[labels.mean(-1).argmin()]
        examples = {level: with_noise(cleanest, level, seed)[0] for level in _SHOWN_LEVELS}
        save_figure(noise_figure(result, examples, spec.rate_hz), Path(plot))
    return result


def evaluate_classifier(
    model: str | Path | Predictor,
    data: str | Path | Windows,
    *,
    split: str = "all",
    bootstrap: int = BOOTSTRAP_DRAWS,
    seed: int = 0,
    limit: int | None = None,
    **reading: Any,
) -> ClassifierEvaluation:
    """Gives `score_classes` over the windows, and under `per_record` over each record's mean probabilities.

    `split` is all, train, validation or test. `limit` is a number of records. `reading` goes to `load_windows`.
    """
    model = _opened(model, "classifier")
    if bootstrap < 0:
        raise InputError(f"{bootstrap} bootstrap draws were asked for.", "Give 0 for no intervals, or more.")
    found = load_labelled(data, model.spec, split=split, limit=limit, **reading)
    seen = count_remembered(found, _provenance(model).get("seen"))
    if seen:
        warn(
            f"{model.name} was trained or tuned on {seen:,} of these {len(set(found.records)):,} records, so the "
            "scores flatter it. --split test leaves them out."
        )
    return {
        **_heading(model, found.windows),
        "split": split,
        "records_trained_on": seen,
        "skipped": found.skipped,
        **score_set(model, found, np.arange(len(found.windows)), bootstrap, seed),
    }


def score_set(model: Predictor, data: EcgSet, indices: np.ndarray, bootstrap: int, seed: int) -> SetScores:
    outputs = predict_windows(model, data.windows.signals, indices)
    probabilities, spec = as_probabilities(outputs, model.spec)
    labels, groups = data.labels[indices], data.groups[indices]
    _, firsts, owners, counts = np.unique(
        data.records[indices], return_index=True, return_inverse=True, return_counts=True
    )
    means = np.stack([np.bincount(owners, column) / counts for column in probabilities.T], 1)

    def scores(values: np.ndarray, rows: np.ndarray | slice) -> ClassScores:
        return score_classes(values, labels[rows], spec, bootstrap=bootstrap, groups=groups[rows], seed=seed)

    per_window = scores(probabilities, slice(None))
    per_record = per_window if len(firsts) == len(indices) else scores(means, firsts)
    return {"windows": len(indices), "records": len(firsts), **per_window, "per_record": per_record}


def score_data(model: Predictor, data: SegmenterData) -> MaskScores:
    """Scores a segmenter on whole recordings where the data has them, and otherwise on its windows."""
    if not data.recordings:
        return _score_windows(model, data.windows.signals, require_labels(data.windows), data.spec)
    model = copy.copy(model)
    model.spec = data.spec
    return score_recordings(model, data.recordings)


def score_recordings(model: Predictor, recordings: Sequence[LabelledRecording]) -> MaskScores:
    """Scores every labelled sample that has a value. Whatever is not called clean counts as flagged."""
    flagged, labels = [], []
    for each in recordings:
        scored = (each.mask != UNLABELLED) & ~each.recording.missing()
        if each.recording.seconds < shortest_seconds(model.spec):
            flagged.append(np.ones(scored.sum(), bool))
        else:
            mask = run_model(model, each.recording, mask_only=True, check_range=False).mask
            assert mask is not None
            flagged.append(mask.labels[scored] != sliding.CLEAN)
        labels.append(each.mask[scored])
    return score_masks(np.concatenate(flagged), np.concatenate(labels))


def predict_masks(model: Predictor, signals: np.ndarray, spec: SignalSpec) -> np.ndarray:
    return task_of(spec).at_samples(decide(predict_windows(model, signals), spec), spec)


def with_noise(signals: np.ndarray, level: float, seed: int) -> np.ndarray:
    """Adds white Gaussian noise after the band-pass. Every level scales the same draw."""
    draw = np.random.default_rng(seed).standard_normal(signals.shape, np.float32)
    return signals + level * signals.std(-1, keepdims=True) * draw


def _score_windows(model: Predictor, signals: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> Any:
    """Gives the task's own scores, which `parity` and `bench` show too."""
    return task_of(spec).scores(predict_windows(model, signals), labels, spec)


def _opened(model: str | Path | Predictor, wanted: str) -> Predictor:
    model = as_predictor(model)
    if model.spec.kind.model_noun != wanted:
        raise InputError(f"{model.name} is a {model.spec.kind.model_noun}.", "Use `smolk.eval`, which scores any task.")
    return model


def _heading(model: Predictor, windows: Windows) -> OnData:
    return {"model": model.name, "data": windows.name, "synthetic": windows.synthetic}


def _provenance(model: Predictor) -> dict[str, Any]:
    """Gives what a checkpoint records of its training. Other models record nothing."""
    return getattr(model, "provenance", {})
