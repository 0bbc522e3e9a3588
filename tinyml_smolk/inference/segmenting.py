"""Shows a segmenter's prediction as clean, artifact or no signal for each sample, with the heart rate."""

import functools
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tinyml_smolk.csv_output import as_text, write_csv
from tinyml_smolk.inference.hints import segmentation_hints
from tinyml_smolk.inference.masks import Mask, mask_names
from tinyml_smolk.inference.predicting import run_model, signal_predictor, wrong_task
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.results import SegmentResult
from tinyml_smolk.signal import sliding
from tinyml_smolk.tasks.segmentation import ARTIFACT

__all__ = ["Segmentation", "segment_recording"]


@dataclass(frozen=True)
class Segmentation:
    model: str
    recording: Recording
    verdicts: np.ndarray  # uint8, one for each of the recording's samples: 0 clean, 1 artifact, 2 no signal
    # `(count, 2)` whole seconds, and the beats a minute over the 8 s before each; no row where that is not known
    heart_rate: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    beats: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the times of the clean beats, in seconds
    names: tuple[str, ...] = ("clean", "artifact", "no signal")  # of the three labels
    outside_range: float | None = None  # the share of the input outside a bundle's calibrated range
    hints: tuple[str, ...] = ()  # what to try, for a file that is mostly flagged or has an unlikely heart rate

    def spans(self, verdict: int = sliding.ARTIFACT) -> np.ndarray:
        """`(count, 2)` starts and ends in seconds."""
        return (sliding.runs(self.verdicts == verdict) / self.recording.rate_hz).round(4)

    def fraction(self, verdict: int = sliding.ARTIFACT) -> float:
        """Of the whole recording, so the three labels' fractions add up to one."""
        return float(np.mean(self.verdicts == verdict))

    def to_dict(self) -> SegmentResult:
        return {
            "model": self.model,
            "column": ",".join(self.recording.channels),
            "rate_hz": self.recording.rate_hz,
            "seconds": self.recording.seconds,
            "outside_range": self.outside_range,
            "artifact_fraction": self.fraction(),
            "clean_fraction": self.fraction(sliding.CLEAN),
            "no_signal_fraction": self.fraction(sliding.NO_SIGNAL),
            "segments": self.spans().tolist(),
            "no_signal": self.spans(sliding.NO_SIGNAL).tolist(),
            "gaps": self.recording.gaps().round(4).tolist(),
            "heart_rate": self.heart_rate.round(2).tolist(),
            "beats": self.beats.round(4).tolist(),
            "hints": list(self.hints),
        }

    def write_csv(self, path: str | Path) -> None:
        """One row for each run of equal labels."""
        rows = sorted((*span, name) for verdict, name in enumerate(self.names) for span in self.spans(verdict).tolist())
        write_csv(path, ("start_s", "end_s", "label"), ((start, end, as_text(name)) for start, end, name in rows))


def segment_recording(
    model: str | Path | Predictor,
    recording: str | Path | Recording,
    *,
    rate_hz: float | None = None,
    column: str | None = None,
    invert: bool = False,
    out: str | Path | None = None,
) -> Segmentation:
    """Labels every sample, and writes the labels to the CSV file `out` if one is given.

    `rate_hz`, `column` and `invert` apply when `recording` is a path.
    """
    model = signal_predictor(model)
    if not model.spec.kind.marks_artifacts:
        raise wrong_task(model, "a segmenter such as ppg-medium")
    recording = open_recording(recording, model.spec.channels, rate_hz, column, invert, out)
    found = run_model(model, recording, mask_only=True)
    mask, names = found.mask, mask_names(model.spec)
    assert mask is not None
    rates, hints = mask.heart_rate(), hints_for(model, recording, mask)
    result = Segmentation(model.name, recording, mask.labels, rates, mask.beats(), names, found.outside_range, hints)
    if out is not None:
        result.write_csv(out)
    return result


def hints_for(model: Predictor, recording: Recording, mask: Mask) -> tuple[str, ...]:
    """Gives what to try. Hints speak of a pulse, and of the flags with which a file is read, so not all have any."""
    if not recording.rate_from or mask_names(model.spec)[sliding.ARTIFACT] != ARTIFACT:
        return ()
    return tuple(segmentation_hints(recording, mask.labels, mask.heart_rate()[:, 1], functools.partial(_trial, model)))


def _trial(model: Predictor, recording: Recording) -> tuple[float, np.ndarray]:
    """Gives the share of a recording that is clean, and its heart rates."""
    mask = run_model(model, recording, mask_only=True, check_range=False).mask
    assert mask is not None
    return float(np.mean(mask.labels == sliding.CLEAN)), mask.heart_rate()[:, 1]
