"""The whole way in one call: export, parity, the virtual board, a live run and a report."""

from pathlib import Path
from typing import Any

from device_bench.bench import bench
from device_bench.reports.live_run import live_run
from device_bench.results import DemoResult
from exporters.checks.parity import check_parity
from exporters.export import export_model
from exporters.results import export_summary
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.progress import note

__all__ = ["demo"]

MODEL = "ppg-live"
WINDOW_MODEL = "ppg-medium"  # for arrays that are already cut into its windows
MAX_WINDOWS = 32  # keeps the demo short on a long recording


def demo(data: str | Path = "synthetic", out: str | Path = "smolk-demo", **reading: Any) -> DemoResult:
    """bench's result, with those of export, parity and stream under their names.

    `out` becomes a bundle with report.html. The live run is always on a synthetic finger, whatever `data` is.
    """
    model, windows = model_and_windows(data, **reading)
    bundle = export_model(model, out)
    note("Comparing PyTorch, ONNX Runtime and TFLite Micro")
    desktop = check_parity(bundle, windows)
    note("Streaming a synthetic finger through the virtual board")
    live, plate = live_run(bundle)
    board = bench(bundle, windows, port="virtual", report=bundle.path / "report.html", opening_plates=[plate])
    failures = [*desktop["failures"], *board["failures"]]
    return {**board, "export": export_summary(bundle), "parity": desktop, "stream": live, "failures": failures}


def model_and_windows(data: str | Path, **reading: Any) -> tuple[str, Windows]:
    try:
        return MODEL, load_windows(data, load_model(MODEL).spec, limit=MAX_WINDOWS, **reading)
    except InputError as refusal:
        try:
            windows = load_windows(data, load_model(WINDOW_MODEL).spec, limit=MAX_WINDOWS, **reading)
        except InputError:
            raise refusal from None
    note(f"{data} suits {WINDOW_MODEL} and not {MODEL}, so the demo uses that.")
    return WINDOW_MODEL, windows
