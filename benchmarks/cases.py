"""What the benchmark measures: each model, its export, and the windows that it is given."""

import argparse
import functools
from dataclasses import dataclass
from pathlib import Path

from benchmarks.networks import LONG_ATTENTION, NETWORKS, export_long_attention, export_network
from exporters.bundle import Bundle, Precision
from exporters.export import export_model
from tinyml_smolk.datasets.labelled_ecg import load_labelled
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.datasets.synthetic.random_values import RANDOM
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.models.checkpoints import load_model

PAPER_PPG_MODELS = ("ppg-small", "ppg-medium", "ppg-large")
PPG_MODELS = ("ppg-live", *PAPER_PPG_MODELS)
# The best Cortex-M4 entries of MLPerf Tiny v1.1 to v1.3 (mlcommons/tiny_results), as time times clock.
RECORD_CYCLES = {"kws": 5_180_000, "ic_resnet": 19_800_000, "vww": 10_700_000, "ad": 486_000}
# The streaming wake word takes a frame every 32 ms. Its record, from v1.3, may include making the audio features.
SWW_RECORD_CYCLES, SWW_FRAME_HZ = 2_150_000, 31.25
MOST_RECORDS, MOST_WINDOWS = 200, 300


@dataclass(frozen=True)
class Case:
    model: str
    precision: Precision = "int8"
    fast: bool = False
    data: str | None = None  # labelled windows; without them the model is only timed, on random values
    file: Path | None = None
    frame_hz: float | None = None  # it is timed for each new frame of a stream at this rate

    @classmethod
    def named(cls, model: str, mlperf: Path, precision: Precision = "int8") -> "Case":
        """Makes the case that only times a bundled model or one of MLPerf's."""
        return cls(model, precision, file=mlperf / f"{model}.tflite" if model in RECORD_CYCLES else None)

    @property
    def key(self) -> str:
        if self.precision == "int8" and (self.file or self.model in NETWORKS):
            return self.model
        return f"{self.model}-{self.precision}{'-fast' if self.fast else ''}"

    def export(self, out: Path) -> Bundle:
        if self.model in NETWORKS:
            return export_network(self.model, out)
        if self.model == LONG_ATTENTION:
            return export_long_attention(out)
        if self.frame_hz:
            return export_model(self.file, out, rate_hz=self.frame_hz, hop=1)
        # An int8 file has no 16-bit scales, and any will do for timing.
        calibration = RANDOM if self.file and self.precision == "int16" else None
        return export_model(
            self.file or self.model, out, self.precision, self.fast, calibration, fallback=not calibration
        )


def add_folder_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mlperf", required=True, type=_mlperf_folder, help="holds MLPerf Tiny's .tflite files")
    parser.add_argument("--work", required=True, type=Path, help="folder for the bundles and each row's result")
    parser.add_argument("--resume", action="store_true", help="keep the bundles and results in the work folder")


def _mlperf_folder(text: str) -> Path:
    files = [f"{name}.tflite" for name in (*RECORD_CYCLES, "sww")]
    if missing := [file for file in files if not Path(text, file).is_file()]:
        raise argparse.ArgumentTypeError(f"{text} lacks {', '.join(missing)}")
    return Path(text)


def all_cases(ppg: str, cinc: str, chapman: str, mlperf: Path) -> list[Case]:
    cases = []
    for model, data in (dict.fromkeys(PPG_MODELS, ppg) | {"af-smolk": cinc, "af-ecgencode": chapman}).items():
        cases.append(Case(model, data=data))
        if model in PAPER_PPG_MODELS:
            cases.append(Case(model, fast=True, data=data))
        cases.append(Case(model, "float16", data=data))
    return [*cases, *(Case.named(name, mlperf) for name in RECORD_CYCLES), *map(Case, NETWORKS)]


@functools.cache
def scored_windows(model: str, data: str) -> Windows:
    """Enough held-out windows to show what the export changes, and too few to state a model's accuracy."""
    spec = load_model(model).spec
    if model in PPG_MODELS:
        return load_windows(data, spec, limit=MOST_WINDOWS)
    return load_labelled(data, spec, split="test", limit=MOST_RECORDS).windows.spread(MOST_WINDOWS)
