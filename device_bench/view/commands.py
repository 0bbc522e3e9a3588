"""Writes the commands that put a user's labels to work."""

import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from tinyml_smolk.files import unused_name
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.segmentation import ARTIFACT

DEFAULT_MODEL = "ppg-live"
_TUNABLE = "smolk-live"


@dataclass(frozen=True)
class Given:
    """Holds the files and reading options that the page was opened with."""

    recording: Path
    model: str
    labels: Path
    rate_hz: float | None = None
    column: str | None = None
    invert: bool = False

    def data_options(self) -> list[str]:
        options = ["--data", str(self.recording), "--labels", str(self.labels)]
        if self.rate_hz is not None:
            options += ["--rate", str(self.rate_hz).removesuffix(".0")]
        if self.column is not None:
            options += ["--column", self.column]
        return [*options, "--invert"] if self.invert else options


def architecture(model: Predictor) -> str:
    """Names a checkpoint's network. Any other model has none."""
    return getattr(getattr(model, "network", None), "architecture", "")


def next_command(given: Given, model: Predictor) -> tuple[str, str]:
    """Gives a heading and a command: to fine-tune on the labels where that is possible, and else to score on them."""
    spec = model.spec
    is_tunable = architecture(model) == _TUNABLE
    finds_artifacts = spec.kind.marks_artifacts and task_of(spec).names(spec) == (ARTIFACT,)
    if not (is_tunable or (finds_artifacts and len(spec.channels) == 1)):
        heading = "Score the model on these labels (only PPG segmenters can be fine-tuned)"
        return heading, _line("eval", given.model, *given.data_options())
    start = given.model if is_tunable else DEFAULT_MODEL
    out = given.labels.with_name(f"{given.recording.stem}.tuned.safetensors")
    out = unused_name(out) if out.exists() else out
    heading = "Fine-tune on these labels" if is_tunable else f"Fine-tune {DEFAULT_MODEL} on these labels"
    return heading, _line("train", _TUNABLE, "--from", start, *given.data_options(), "--out", str(out))


def _line(*arguments: str) -> str:
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return join(["smolk", *arguments])
