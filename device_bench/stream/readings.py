"""The results of a model that is no artifact segmenter: a label and some values, for a window or a sample."""

import struct

import numpy as np

from tinyml_smolk.spec import SignalSpec

# The labels that are no class, as in arduino/src/library.h.
NO_LABEL, UNREADABLE, NO_SIGNAL, WAITING = -1, -2, -3, -4
_NO_PREDICTION = {UNREADABLE: "unreadable", NO_SIGNAL: "no signal", WAITING: ""}
_HEAD = struct.Struct("<5I")


class Assembler:
    """Joins the RESULT_WORDS events that carry one batch. A batch that has lost an event is dropped."""

    def __init__(self, width: int) -> None:
        self._record = np.dtype([("label", "<i4"), ("values", "<f4", (width,))])
        self._head: tuple[int, ...] = ()
        self._words = b""

    def add(self, payload: bytes) -> tuple[int, int, int, np.ndarray] | None:
        """Once a batch is whole: its run, its window's end, its first sample, and its records."""
        run, end, first, count, word = _HEAD.unpack_from(payload)
        if word == 0:
            self._head, self._words = (run, end, first, count), b""
        if self._head != (run, end, first, count) or len(self._words) != 4 * word:
            return None
        self._words += payload[_HEAD.size :]
        if len(self._words) != count * self._record.itemsize:
            return None
        return run, end, first, np.frombuffer(self._words, self._record)


def classes_that_apply(label: int, values: np.ndarray, spec: SignalSpec) -> list[str]:
    if label < 0 or not spec.kind.has_labels:
        return []
    if spec.kind.exclusive:
        return [spec.classes[label]]
    return [name for name, applies in zip(spec.classes, over_thresholds(values, spec), strict=True) if applies]


def over_thresholds(probabilities: np.ndarray, spec: SignalSpec) -> np.ndarray:
    return probabilities > (spec.thresholds or 0.5)


def label_text(label: int, values: np.ndarray, spec: SignalSpec) -> str:
    """Empty for a model that gives only values, and before a result has come."""
    if label in _NO_PREDICTION:
        return _NO_PREDICTION[label]
    return "+".join(classes_that_apply(label, values, spec)) or ("none" if spec.kind.has_labels else "")
