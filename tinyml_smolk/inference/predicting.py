"""Runs a model of any task over a whole recording. `segment` and `classify` are views of the result."""

import copy
import dataclasses
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.inference.class_outputs import warn_of_doubts, window_flags, with_evident_logits
from tinyml_smolk.inference.masks import Mask, mask_names
from tinyml_smolk.inference.prediction import Prediction
from tinyml_smolk.inference.schedules import Rows, schedule_for
from tinyml_smolk.metrics.classes import class_flags
from tinyml_smolk.models.predictors import Predictor, as_predictor
from tinyml_smolk.progress import progress_bar
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.recordings.stretches import Stretch, no_signal_error, require_usable, stretches, stretches_to_cut
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.class_scores import as_probabilities

__all__ = ["Prediction", "predict_recording"]


def predict_recording(
    model: str | Path | Predictor,
    recording: str | Path | Recording,
    *,
    rate_hz: float | None = None,
    column: str | None = None,
    invert: bool = False,
    out: str | Path | None = None,
    hop: int | None = None,
) -> Prediction:
    """Gives a model's results over a recording, and writes them to the CSV file `out` if one is given.

    `rate_hz`, `column` and `invert` apply when `recording` is a path. `hop` replaces the model's own.
    """
    model = signal_predictor(model)
    if hop is not None:
        model = copy.copy(model)
        model.spec = dataclasses.replace(model.spec, hop=hop)
    result = run_model(model, open_recording(recording, model.spec.channels, rate_hz, column, invert, out))
    if out is not None:
        result.write_csv(out)
    return result


def signal_predictor(model: str | Path | Predictor) -> Predictor:
    """Opens the model, and refuses one that cannot run over a recording."""
    model = as_predictor(model)
    if model.spec.tensor_shape:
        raise InputError(
            f"{model.name} is a plain tensor model, so it takes no recording.",
            "Export it with --rate if it takes a signal, or give `smolk eval` or `smolk bench` a .npy of its inputs.",
        )
    return model


def wrong_task(model: Predictor, wanted: str) -> InputError:
    task = task_of(model.spec)
    return InputError(f"{model.name} is a {task.model_noun}.", f"Use `smolk {task.command}`, or {wanted}.")


def run_model(
    model: Predictor, recording: Recording, *, mask_only: bool = False, check_range: bool = True
) -> Prediction:
    """Conditions each stretch of the recording once, and runs the model over it once.

    With `mask_only` the result has no rows, which for a day of signal take far more memory than its mask.
    """
    spec, schedule = model.spec, schedule_for(model, recording)
    found, mask = _stretches_and_mask(recording, spec)
    check_input_range = getattr(model, "check_input_range", None) if check_range else None  # only a bundle has one
    batches, signals = [], []
    with progress_bar("Running the model", recording.seconds) as show_progress:
        for stretch in found:
            marks = []
            for rows in schedule(stretch):
                show_progress(rows.spans.max(initial=stretch.start / recording.rate_hz))
                if rows.marks is not None:
                    marks.append(rows.marks)
                if not mask_only:
                    batches.append(rows)
            if mask:
                mask.add(stretch, np.concatenate(marks))
            if check_input_range:
                signals.append(stretch.signal)
    outside_range = check_input_range(recording.name, signals) if check_input_range else None
    empty = Prediction(
        model.name, spec, recording, np.zeros((0, 2)), np.zeros((0, 1)), None, None, outside_range, mask=mask
    )
    return empty if mask_only else _with_rows(empty, model, batches)


def _stretches_and_mask(recording: Recording, spec: SignalSpec) -> tuple[Iterable[Stretch], Mask | None]:
    """Gives the stretches to run on, and for a segmenter a mask to fill."""
    if not spec.kind.per_sample and not spec.kind.tracks_rate:
        found = stretches_to_cut(recording, spec)
        if spec.kind.has_classes:
            warn_of_doubts(recording, spec, found)
        return found, None
    require_usable(recording, spec)
    no_signal = recording.no_signal()
    mask = Mask(recording, spec, no_signal) if spec.kind.marks_artifacts else None
    return stretches(recording, spec, no_signal), mask


def _with_rows(result: Prediction, model: Predictor, batches: list[Rows]) -> Prediction:
    """Joins the batches, and turns their outputs into the values and labels that people are shown."""
    spec, task = model.spec, task_of(model.spec)
    if task.tracks_rate:  # knowing no rate at all is a result too
        spans = np.concatenate([result.spans, *(rows.spans for rows in batches)])
        rates = np.concatenate([result.values, *(rows.outputs for rows in batches)])
        return dataclasses.replace(result, spans=spans, values=rates)
    if not batches:
        raise no_signal_error(result.recording, spec)
    spans = np.concatenate([rows.spans for rows in batches])
    outputs = np.concatenate([rows.outputs for rows in batches])
    if task.has_classes:
        unreadable = np.concatenate([rows.unreadable for rows in batches if rows.unreadable is not None])
        values = as_probabilities(outputs, with_evident_logits(model, outputs))[0]
        flags = window_flags(outputs, ~unreadable, spec)
        return dataclasses.replace(
            result, spans=spans, values=values, flags=flags, unreadable=unreadable, outputs=outputs
        )
    batches.clear()  # frees a second copy of every row
    values = task.results(outputs, dataclasses.replace(spec, smoothing=0))[:, 0]
    if result.mask:
        # A mask's labels also follow the rules for no pulse and no signal, and its smoothing may overshoot.
        firsts = np.ceil(spans[:, 0] * result.recording.rate_hz - 1e-6).astype(int)
        flags = result.mask.labels.take(firsts, mode="clip")[:, None] == np.arange(len(mask_names(spec)))
        return dataclasses.replace(result, spans=spans, values=values.clip(0, 1), flags=flags)
    likeliest = class_flags(values.argmax(1), spec) if task.has_labels else None
    return dataclasses.replace(result, spans=spans, values=values, flags=likeliest)
