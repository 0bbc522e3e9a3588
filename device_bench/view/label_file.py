"""Keeps the labels that a user draws in a start,end,label file, which is saved at every change."""

import collections
import threading
from pathlib import Path

import numpy as np

from device_bench.view.series import Runs
from tinyml_smolk.csv_output import as_text, csv_text
from tinyml_smolk.files import unused_name, write_atomically, writing
from tinyml_smolk.progress import note
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.labels import UNLABELLED, UNLABELLED_WORD, from_file
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

_UNDO_STEPS = 500


def label_choices(spec: SignalSpec) -> dict[int, str]:
    """Gives the code and name of each label that can be drawn."""
    if _is_multilabel(spec):
        return {1 << number: name for number, name in enumerate(spec.classes)} | {0: "none"}
    return dict(enumerate(task_of(spec).label_names(spec))) if spec.kind.has_labels else {}


def label_name(code: int, spec: SignalSpec) -> str:
    if code == UNLABELLED:
        return UNLABELLED_WORD
    choices = label_choices(spec)
    return choices.get(code) or "+".join(name for bit, name in choices.items() if code & bit)


def _is_multilabel(spec: SignalSpec) -> bool:
    return spec.kind.has_classes and not spec.kind.exclusive


class LabelFile:
    """Every sample is in a row, as `unlabelled` if need be, since what a mask's file leaves out counts as clean.

    A change takes effect only once it is on disk, and builds on whatever another program has written meanwhile.
    """

    def __init__(self, path: Path, recording: Recording, spec: SignalSpec) -> None:
        self.path, self._recording, self._spec = path, recording, spec
        self.kept_copy: Path | None = None  # of a file that held more than we write
        self.undoable: collections.deque[Runs] = collections.deque(maxlen=_UNDO_STEPS)
        self.redoable: list[Runs] = []
        self.runs = Runs(np.array([0, recording.samples.shape[1]]), np.array([UNLABELLED]), recording.rate_hz)
        self._stored: bytes | None = None
        self._lock = threading.Lock()
        self._read_if_changed()

    def draw(self, start: float, end: float, code: int) -> None:
        """Labels a span of seconds. For a multi-label model, a class joins those that the span has."""
        with self._lock:
            codes, span = self._editable(start, end)
            joins = _is_multilabel(self._spec) and code > 0
            codes[span] = task_of(self._spec).overlay(codes[span], code) if joins else code
            self._change(codes)

    def accept(self, start: float, end: float, predicted: Runs) -> None:
        """Copies a model's labels to where a span has none yet."""
        with self._lock:
            codes, span = self._editable(start, end)
            offered = predicted.samples()[span]
            np.copyto(codes[span], offered, where=(codes[span] == UNLABELLED) & (offered >= 0))
            self._change(codes)

    def undo(self) -> None:
        with self._lock:
            self._read_if_changed()
            if self.undoable:
                self.redoable.append(self._save(self.undoable[-1]))
                self.undoable.pop()

    def redo(self) -> None:
        with self._lock:
            self._read_if_changed()
            if self.redoable:
                self.undoable.append(self._save(self.redoable[-1]))
                self.redoable.pop()

    def _editable(self, start: float, end: float) -> tuple[np.ndarray, slice]:
        self._read_if_changed()
        first, stop = (round(np.clip(time, 0, self._recording.seconds) * self.runs.rate_hz) for time in (start, end))
        return self.runs.samples(), slice(first, stop)

    def _change(self, codes: np.ndarray) -> None:
        runs = Runs.of(codes, self.runs.rate_hz)
        if not (np.array_equal(runs.edges, self.runs.edges) and np.array_equal(runs.codes, self.runs.codes)):
            self.undoable.append(self._save(runs))
            self.redoable.clear()

    def _save(self, runs: Runs) -> Runs:
        """Writes the labels, and gives those that they replace."""
        earlier, content = self.runs, self._content(runs)
        if self._stored not in (None, self._content(earlier)):
            # It may hold comments, other columns or finer times, which these rows cannot.
            self.kept_copy = unused_name(self.path)
            write_atomically(self.kept_copy, self._stored or b"")
            note(f"The earlier {self.path} is kept as {self.kept_copy}.")
        write_atomically(self.path, content)
        self.runs, self._stored = runs, content
        return earlier

    def _read_if_changed(self) -> None:
        with writing(self.path):
            stored = self.path.read_bytes() if self.path.exists() else None
        if stored and stored != self._stored:
            self.runs = Runs.of(from_file(self.path, self._recording, self._spec), self.runs.rate_hz)
            self.undoable.clear()
            self.redoable.clear()
        self._stored = stored or None

    def _content(self, runs: Runs) -> bytes:
        times = [f"{seconds:.6f}".rstrip("0").rstrip(".") for seconds in (runs.edges / runs.rate_hz).tolist()]
        names = {code: as_text(label_name(code, self._spec)) for code in set(runs.codes.tolist())}
        rows = zip(times, times[1:], map(names.get, runs.codes.tolist()), strict=False)
        return csv_text(("start_s", "end_s", "label"), rows).encode()
