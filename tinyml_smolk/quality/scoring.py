"""The index for each window of a recording."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.files import write_atomically
from tinyml_smolk.models.predictors import Predictor, load_predictor
from tinyml_smolk.quality.perturbation import Search, psqi
from tinyml_smolk.quality.tasks import model_task, r_peak_task
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.recordings.stretches import cut, window_spans
from tinyml_smolk.results import QualityResult
from tinyml_smolk.signal.heartbeat_gate import readable
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

R_PEAKS = "r-peaks"
R_PEAK_WINDOW_SECONDS = 10


@dataclass(frozen=True)
class QualityScores:
    task: str
    metric: str
    search: Search
    recording: Recording
    spans: np.ndarray  # (windows, 2) starts and ends in seconds
    scores: np.ndarray

    def to_dict(self) -> QualityResult:
        starts, ends = self.spans.T
        covered = np.sum(ends - np.maximum(starts, np.r_[0, ends[:-1]]))
        return {
            "task": self.task,
            "metric": self.metric,
            **dataclasses.asdict(self.search),  # type: ignore[typeddict-item]
            "column": ",".join(self.recording.channels),
            "rate_hz": self.recording.rate_hz,
            "seconds": self.recording.seconds,
            "unscored_seconds": max(0.0, round(self.recording.seconds - float(covered), 2)),
            "gaps": self.recording.gaps().round(4).tolist(),
            "mean": float(np.mean(self.scores)),
            "minimum": float(np.min(self.scores)),
            "windows": [{"start_s": a, "end_s": b, "psqi": score} for a, b, score in self._rows()],
        }

    def write_csv(self, path: str | Path) -> None:
        write_atomically(Path(path), "start_s,end_s,psqi\n" + "".join(f"{a},{b},{c}\n" for a, b, c in self._rows()))

    def _rows(self) -> list[list[float]]:
        return np.column_stack([self.spans, self.scores]).round(4).tolist()


def score_recording(
    recording: str | Path | Recording,
    task: str | Path | Predictor,
    search: Search | None = None,
    *,
    only_class: str | None = None,
    rate_hz: float | None = None,
    column: str | None = None,
    invert: bool = False,
    workers: int | None = 1,
    out: str | Path | None = None,
    open_model: Callable[[str | Path], Predictor] = load_predictor,
) -> QualityScores:
    """Score a recording for `"r-peaks"` or for a model. Stretches with no signal get no score.

    `exporters.quality.open_model` as `open_model` also opens bundles.
    """
    search = search or Search()
    if str(task).lower() == R_PEAKS:
        if only_class is not None:
            raise InputError("R-peak detection has no classes.", "Leave --class out.")
        recording = open_recording(recording, ("ECG",), rate_hz, column, invert, out)
        job, name, metric = r_peak_task(recording.rate_hz), R_PEAKS, "F1 at 20 ms"
        spec = SignalSpec("segmentation", recording.rate_hz, round(R_PEAK_WINDOW_SECONDS * recording.rate_hz), ("ECG",))
    else:
        reopen = functools.partial(open_model, task) if isinstance(task, str | Path) else None
        model = open_model(task) if isinstance(task, str | Path) else task
        job, name, spec = model_task(model, only_class, reopen=reopen), model.name, model.spec
        metric = f"agreement on {only_class or task_of(spec).subject}"
        recording = open_recording(recording, spec.channels, rate_hz, column, invert, out)
    windows, places = cut(recording, spec, everything=True)
    starts, ends = window_spans(recording, spec, places).T
    ends = np.where(abs(ends - starts - spec.seconds) < 1 / recording.rate_hz, starts + spec.seconds, ends)
    scores = psqi(windows, job, search, workers=workers)
    # A label for hum survives any noise, and is worth nothing.
    scores[~readable(windows, recording.excerpts(places), recording.rate_hz, spec)] = 0
    result = QualityScores(name, metric, search, recording, np.column_stack([starts, ends]), scores)
    if out is not None:
        result.write_csv(out)
    return result
