"""How far around it an output of a model looks, and how that lets a window model run over a signal of any length."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_BATCH = 32


class ReceptiveField(NamedTuple):
    """In samples. Beyond `back` from a window's start and `ahead` from its end, no output feels the window's edges."""

    back: int
    ahead: int
    period: int  # moving the input by a multiple of this only moves the output


def stitched(
    predict: Callable[[np.ndarray], np.ndarray], signal: np.ndarray, window: int, field: ReceptiveField
) -> np.ndarray:
    """Runs a model over a stream `(channels, time)` that zeros follow, and joins the middles of its windows."""
    length, hop = signal.shape[-1], (window - field.back - field.ahead) // field.period * field.period
    count = max(1, math.ceil((length - field.back) / hop))
    padded = np.pad(signal, ((0, 0), (0, (count - 1) * hop + window - length)))
    windows = sliding_window_view(padded, window, axis=1)[:, ::hop].swapaxes(0, 1)
    pieces = []
    for start in range(0, count, _BATCH):
        outputs = predict(np.array(windows[start : start + _BATCH]))
        pieces += [outputs[0, : 0 if start else field.back], outputs[:, field.back : field.back + hop].ravel()]
    return np.concatenate(pieces)[:length]
