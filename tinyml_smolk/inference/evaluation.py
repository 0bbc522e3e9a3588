"""`smolk eval` for a segmenter, clean and under added noise. classifier_evaluation.py is for classifiers."""

import copy
import dataclasses
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.datasets.fingerprints import fingerprints
from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.datasets.load import require_labels
from tinyml_smolk.datasets.segmenter_data import SegmenterData, load_segmenter_data
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.metrics.segmentation import score_masks
from tinyml_smolk.models.predictors import Predictor, load_predictor
from tinyml_smolk.progress import track
from tinyml_smolk.recordings.labels import UNLABELLED
from tinyml_smolk.recordings.stretches import shortest_seconds
from tinyml_smolk.results import MaskScores, SegmenterEvaluation
from tinyml_smolk.signal import sliding
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide, task_of

__all__ = ["evaluate_segmenter"]

# Standard deviations of the noise, as shares of each window's own.
NOISE_LEVELS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0)
_SHOWN_LEVELS = (0.0, 0.3, 1.0)
_BATCH = 32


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
    """Pooled DICE, sensitivity, specificity and the all-artifact DICE.

    Recordings are scored whole, by `segment_recording`, unless a `limit` asks for some windows. `only` names the
    recordings of a collection to score. `smoothing` replaces the model's (0 is none). `noise` adds the windows' scores
    under each of `NOISE_LEVELS`, and `plot` is a file to draw them in. `reading` is as for `load_windows`.
    """
    model = load_predictor(model) if isinstance(model, str | Path) else model
    if not model.spec.kind.marks_artifacts:
        raise InputError(f"{model.name} is a {model.spec.kind.model_noun}.", "Use `smolk.eval`, which scores any task.")
    if plot is not None and not noise:
        raise InputError("--plot draws the curve that --noise measures.", "Give both.")
    spec = model.spec if smoothing is None else dataclasses.replace(model.spec, smoothing=smoothing)
    found = load_segmenter_data(data, spec, only=only, **reading)
    windows = found.windows
    result: SegmenterEvaluation = {
        "model": model.name,
        "data": windows.name,
        "synthetic": windows.synthetic,
        "recordings": len(found.recordings),
        "windows": len(windows),
        "windows_trained_on": _count_seen(model, windows),
        "smoothing": spec.smoothing,
        **score_data(model, found),
    }
    if noise:
        labels = require_labels(windows)
        result["noise"] = [
            {
                "level": level,
                **score_masks(predict_masks(model, with_noise(windows.signals, level, seed), spec), labels),
            }
            for level in NOISE_LEVELS
        ]
    if plot is not None:
        from tinyml_smolk.figures import save_figure
        from tinyml_smolk.inference.noise_plot import noise_figure

        cleanest = windows.signals[labels.mean(-1).argmin()]
        examples = {level: with_noise(cleanest, level, seed)[0] for level in _SHOWN_LEVELS}
        save_figure(noise_figure(result, examples, spec.rate_hz), Path(plot))
    return result


def score_data(model: Predictor, data: SegmenterData) -> MaskScores:
    if not data.recordings:
        return score_masks(predict_masks(model, data.windows.signals, data.spec), require_labels(data.windows))
    model = copy.copy(model)
    model.spec = data.spec
    return score_recordings(model, data.recordings)


def score_recordings(model: Predictor, recordings: Sequence[LabelledRecording]) -> MaskScores:
    """Over every labelled sample that has a value. Whatever is not called clean counts as flagged."""
    flagged, labels = [], []
    for each in recordings:
        scored = (each.mask != UNLABELLED) & ~each.recording.missing()
        if each.recording.seconds < shortest_seconds(model.spec):
            flagged.append(np.ones(scored.sum(), bool))
        else:
            flagged.append(segment_recording(model, each.recording).verdicts[scored] != sliding.CLEAN)
        labels.append(each.mask[scored])
    return score_masks(np.concatenate(flagged), np.concatenate(labels))


def predict_masks(model: Predictor, signals: np.ndarray, spec: SignalSpec) -> np.ndarray:
    starts = track(range(0, len(signals), _BATCH), "Scoring")
    masks = np.concatenate([decide(model.predict(signals[start : start + _BATCH]), spec) for start in starts])
    return task_of(spec).at_samples(masks, spec)


def with_noise(signals: np.ndarray, level: float, seed: int) -> np.ndarray:
    """White Gaussian noise added after the band-pass. Every level scales the same draw."""
    draw = np.random.default_rng(seed).standard_normal(signals.shape, np.float32)
    return signals + level * signals.std(-1, keepdims=True) * draw


def _count_seen(model: Predictor, windows: Windows) -> int:
    known = set(getattr(model, "provenance", {}).get("fingerprints", ()))
    seen = sum(mark in known for mark in fingerprints(windows.signals)) if known else 0
    if seen:
        warnings.warn(
            f"{model.name} was trained on {seen} of these {len(windows)} windows, so the scores flatter it.",
            SmolkWarning,
            stacklevel=3,
        )
    return seen
