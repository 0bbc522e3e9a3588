"""Lays out a SMoLK model's per-kernel contributions as a picture along time."""

import math
from typing import Any

import numpy as np

from device_bench.view.tracks import Tracks
from tinyml_smolk.explain.per_kernel import kernel_contributions, kernel_lengths
from tinyml_smolk.models.base import Model
from tinyml_smolk.tasks import task_of

LONGEST_SECONDS = 60
_CONTEXT_SECONDS = 6  # on each side, which is more than any of the networks looks back
_COLUMNS = 480


def kernel_picture(model: Model, tracks: Tracks, start: float, end: float) -> dict[str, Any]:
    """Gives a row of means for each kernel, or only advice if the span is too long."""
    if end - start > LONGEST_SECONDS:
        return {"advice": f"Zoom in to {LONGEST_SECONDS} s or less to see the kernels."}
    rate_hz, signal = model.spec.rate_hz, tracks.filtered[0].values
    first, stop = max(0, math.floor(start * rate_hz)), min(len(signal), math.ceil(end * rate_hz))
    lengths = kernel_lengths(model)
    picture = np.zeros((len(lengths), max(1, stop - first)), np.float32)
    for low, high in _pieces(model, tracks, first, stop):
        piece = np.nan_to_num(signal[low:high])
        shown = slice(max(low, first), min(low + len(piece), stop))
        if shown.start < shown.stop:
            values = kernel_contributions(model, np.pad(piece, (0, high - low - len(piece))))
            picture[:, shown.start - first : shown.stop - first] = values[:, shown.start - low : shown.stop - low]
    step = math.ceil(picture.shape[1] / _COLUMNS)
    means = picture[:, : picture.shape[1] // step * step].reshape(len(lengths), -1, step).mean(-1, dtype=float)
    return {
        "caption": _caption(model),
        "start": (first + (step - 1) / 2) / rate_hz,
        "spacing": step / rate_hz,
        "values": (means / (np.percentile(np.abs(means), 99.5) or 1)).round(3).tolist(),
        "lengths": lengths,
    }


def _caption(model: Model) -> str:
    if not model.spec.kind.per_sample:
        return "Each kernel's contribution: orange for the window's likeliest class, blue against it"
    unmarked, marked = task_of(model.spec).label_names(model.spec)
    return f"Each kernel's contribution: orange for {marked}, blue for {unmarked}"


def _pieces(model: Model, tracks: Tracks, first: int, stop: int) -> list[tuple[int, int]]:
    """Gives the samples to run on: a classifier's own windows, or for a segmenter at least one window's length."""
    spec = model.spec
    if not spec.kind.per_sample:
        starts = np.rint(tracks.windows[:, 0] * spec.rate_hz).astype(int)
        return [(low, low + spec.window) for low in starts[(starts < stop) & (starts + spec.window > first)].tolist()]
    context = max(round(_CONTEXT_SECONDS * spec.rate_hz), (spec.window - (stop - first)) // 2)
    return [(max(0, first - context), min(len(tracks.filtered[0].values), stop + context))]
