"""The algorithms and metrics that come with the index: R-peak detection, and any of our models."""

import contextlib
import functools
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.models.predictors import Predictor, load_predictor
from tinyml_smolk.quality.perturbation import Task
from tinyml_smolk.tasks import decide

PEAK_TOLERANCE_SECONDS = 0.02
# Below this a sample is longer than the tolerance.
MIN_PEAK_RATE_HZ = 50


def find_r_peaks(ecg: np.ndarray, rate_hz: float) -> np.ndarray:
    """FastNVG's R-peaks, in seconds."""
    from vg_beat_detectors import FastNVG

    # It prints to stdout about flat stretches, and divides by zero on them.
    with contextlib.redirect_stdout(io.StringIO()), np.errstate(invalid="ignore", divide="ignore"):
        return FastNVG(sampling_frequency=round(rate_hz)).find_peaks(np.ravel(ecg)) / rate_hz


def peak_f1(found: np.ndarray, reference: np.ndarray, tolerance: float = PEAK_TOLERANCE_SECONDS) -> float:
    """F1 of sorted times, each matched at most once. With no peak on either side it is 0: nothing was detected."""
    matched = place = 0
    for time in found:
        while place < len(reference) and reference[place] < time - tolerance - 1e-9:
            place += 1
        if place < len(reference) and reference[place] <= time + tolerance + 1e-9:
            matched, place = matched + 1, place + 1
    return 2 * matched / max(1, len(found) + len(reference))


def r_peak_task(rate_hz: float) -> Task:
    """FastNVG, scored by F1 at 20 ms."""
    if rate_hz < MIN_PEAK_RATE_HZ:
        raise InputError(
            f"R-peaks cannot be timed to 20 ms at {rate_hz:g} Hz.", f"Give an ECG of at least {MIN_PEAK_RATE_HZ} Hz."
        )
    return Task(functools.partial(find_r_peaks, rate_hz=rate_hz), peak_f1, rate_hz)


def agreement(predictions: np.ndarray, reference: np.ndarray) -> float:
    """The share of equal mask samples or flags; for one class, 1 or 0."""
    return float(np.mean(predictions == reference))


class _Predictions:
    """A model's predictions. Runtimes do not pickle, so another process opens the model again from its path."""

    def __init__(self, model: Predictor, reopen: Callable[[], Predictor] | None, class_index: int | None) -> None:
        self._model: Predictor | None = model
        self._reopen, self._class_index = reopen, class_index

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_model": None if self._reopen else self._model}

    def __call__(self, windows: np.ndarray) -> np.ndarray:
        if self._model is None and self._reopen:
            self._model = self._reopen()
        assert self._model is not None
        spec = self._model.spec
        shape = (len(spec.channels), spec.window)
        if windows.shape[-1] != spec.window or windows[0].size != np.prod(shape):
            raise InputError(f"The model takes windows shaped {shape}, not {windows.shape[1:]}.", "Use `load_windows`.")
        predictions = decide(self._model.predict(windows.reshape(-1, *shape)), spec)
        if self._class_index is None:
            return predictions
        return predictions == self._class_index if spec.kind.exclusive else predictions[:, self._class_index]


def model_task(
    model: str | Path | Predictor, only_class: str | None = None, *, reopen: Callable[[], Predictor] | None = None
) -> Task:
    """A model's predictions on conditioned windows, scored by agreement; with `only_class`, on that class or not.

    `reopen` gives other processes a model that does not pickle.
    """
    if isinstance(model, str | Path):
        reopen = functools.partial(load_predictor, model)
        model = reopen()
    if not model.spec.kind.has_labels:
        raise InputError(
            f"The index counts changed predictions, and {model.name} is a {model.spec.kind.model_noun}.",
            "Give a model of classes or masks, or in Python a Task with a metric of your own.",
        )
    classes = [name.casefold() for name in model.spec.classes]
    if only_class is not None and only_class.casefold() not in classes:
        cure = f"Use one of {', '.join(model.spec.classes)}." if classes else "Leave --class out for a segmenter."
        raise InputError(f"{model.name} has no class {only_class!r}.", cure)
    class_index = None if only_class is None else classes.index(only_class.casefold())
    return Task(_Predictions(model, reopen, class_index), agreement, model.spec.rate_hz, batched=True)
