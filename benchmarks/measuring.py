"""One bundle's figures: its time and memory on the virtual board, and its scores on this computer."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.cases import Case, scored_windows
from device_bench.bench import bench
from device_bench.boards.virtual.build import Compiler
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.bundle import Bundle, is_bundle, load_bundle
from exporters.checks.limits import decimation_factor
from exporters.checks.parity import micro_outputs
from tinyml_smolk.datasets.synthetic.random_values import RANDOM
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import CheckError
from tinyml_smolk.files import write_atomically
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.progress import note
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.tasks import task_of

Row = dict[str, Any]

_KEPT = (
    *("cycles", "wait_cycles", "pipeline_cycles", "latency_ms", "bit_exact"),
    *("arena_bytes", "ram_bytes", "firmware_ram_bytes", "flash_bytes"),
)


class WorkFolder:
    """Keeps each case's bundle and results. With `resume`, those of an earlier run count too."""

    def __init__(self, path: Path, resume: bool) -> None:
        self._path, self._resume = path, resume
        self._exported: set[str] = set()

    def bundle(self, case: Case) -> Bundle:
        folder = self._path / case.key
        if case.key not in self._exported and not (self._resume and is_bundle(folder)):
            note(case.key)
            case.export(folder)
            self._exported.add(case.key)
            for stale in self._results(case).glob("*.json"):
                stale.unlink()
        return load_bundle(folder)

    def kept(self, case: Case, name: str, make: Callable[[], Row]) -> Row:
        path = self._results(case) / f"{name}.json"
        if not path.is_file():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, json.dumps(make()))
        return json.loads(path.read_text())

    def timed(self, case: Case, compiler: Compiler) -> Row:
        """Gives `native`'s figures for one window."""
        bundle = self.bundle(case)
        return self.kept(case, compiler, lambda: time_one_window(case, bundle, compiler=compiler))

    def _results(self, case: Case) -> Path:
        return self._path / "results" / case.key


def measure(case: Case, bundle: Bundle) -> Row:
    """All that the project can build by itself, which leaves out the interpreter."""
    manifest = bundle.manifest
    return {
        "model": case.model,
        "precision": case.precision,
        "fast": case.fast,
        "factor": decimation_factor(manifest),
        "macs": manifest.macs,
        "native": time_one_window(case, bundle) if manifest.engines["native"].fits else None,
        "scores": score(bundle, scored_windows(case.model, case.data)) if case.data else None,
    }


def time_one_window(case: Case, bundle: Bundle, elf: Path | None = None, compiler: Compiler = "gcc") -> Row:
    """Cycles hardly depend on the signal. The output must be desktop TFLite Micro's, or nothing is reported."""
    data = scored_windows(case.model, case.data) if case.data else RANDOM
    result: Any = bench(bundle, data, port="virtual", compiler=compiler, elf=elf, windows=1)
    if result["failures"]:
        raise CheckError(f"{case.key}: {' '.join(result['failures'])}")
    if case.frame_hz:
        result |= {key: result[f"hop_{key}"] for key in ("cycles", "wait_cycles", "latency_ms")}
    return {key: result[key] for key in _KEPT}


def score(bundle: Bundle, data: Windows) -> Row:
    spec, runner = bundle.manifest.spec, MicroRunner(bundle.tflite_path.read_bytes())
    outputs = micro_outputs(runner, bundle.manifest, model_inputs(data.signals, spec))
    found: Any = task_of(spec).compare(outputs, OnnxModel(bundle.onnx_path).predict(data.signals), data.labels, spec)
    if "dice" in found:
        name, exported, original = "DICE", found["dice"], found["dice_reference"]
    else:
        name, exported, original = "AF AUC", found["auc"]["AF"], found["auc_reference"]["AF"]
    return {"windows": len(data), "agreement": found["agreement"], "name": name, "value": exported, "float": original}
