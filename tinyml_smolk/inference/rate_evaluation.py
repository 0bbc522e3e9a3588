"""Scores a heart rate model on whole recordings, through the loop that `smolk predict` runs."""

import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.datasets.fingerprints import fingerprints
from tinyml_smolk.datasets.labelled_ppg import require_names
from tinyml_smolk.datasets.rated_recordings import RatedRecording, load_rated, require_rates
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.inference.predicting import run_model
from tinyml_smolk.metrics.heart_rate import score_rates
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.recordings.stretches import shortest_seconds
from tinyml_smolk.results import RateEvaluation, RateScores


def evaluate_rates(model: Predictor, data: str | Path, *, only: Collection[str] = (), **reading: Any) -> RateEvaluation:
    """Gives the coverage and the errors, pooled and for each recording. `only` names those of a collection to score."""
    recordings = load_rated(data, model.spec, **reading)
    require_names(recordings, only)
    recordings = require_rates([each for each in recordings if not only or each.name in only], data)
    known = set(getattr(model, "provenance", {}).get("fingerprints", ()))
    if seen := sum(fingerprint(each) in known for each in recordings):
        message = f"{model.name} was trained on {seen} of these {len(recordings)} recordings, so the scores flatter it."
        warnings.warn(message, SmolkWarning, stacklevel=3)
    pooled, by_recording = score_recordings(model, recordings)
    return {
        "model": model.name,
        "data": str(data),
        "synthetic": False,
        "windows": sum(len(each.bpm) for each in recordings),
        "recordings": len(recordings),
        "recordings_trained_on": seen,
        **pooled,
        "by_recording": by_recording,
    }


def fingerprint(rated: RatedRecording) -> str:
    return fingerprints(np.nan_to_num(rated.recording.samples[None, :1]))[0]


def score_recordings(
    model: Predictor, recordings: Sequence[RatedRecording]
) -> tuple[RateScores, dict[str, RateScores]]:
    """Gives the pooled scores, and each recording's."""
    given = [_given_rates(model, each) for each in recordings]
    pooled = score_rates(np.concatenate(given), np.concatenate([each.bpm for each in recordings]))
    return pooled, {each.name: score_rates(rates, each.bpm) for each, rates in zip(recordings, given, strict=True)}


def _given_rates(model: Predictor, rated: RatedRecording) -> np.ndarray:
    """Gives the model's rate at the second nearest to each true one, or NaN."""
    is_long_enough = rated.recording.seconds >= shortest_seconds(model.spec)
    by_second = dict(run_model(model, rated.recording).heart_rate.tolist()) if is_long_enough else {}
    return np.array([by_second.get(end, np.nan) for end in np.rint(rated.ends).tolist()])
