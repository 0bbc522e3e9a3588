"""Runs windows through a board, and compares it with ONNX Runtime and desktop TFLite Micro."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import serial

from device_bench.bench.against_desktop import Checks, check_runs
from device_bench.bench.estimate import estimate_beside
from device_bench.bench.hops import bench_hops, real_time_factor
from device_bench.bench.speed_and_memory import speed_and_memory
from device_bench.bench.streaming import bench_streaming
from device_bench.board import Board, WindowRun, connect
from device_bench.boards.virtual.build import Compiler
from device_bench.results import BenchResult
from exporters.backends.tflite.interpreter import INTERPRETER
from exporters.bundle import Bundle, Manifest, load_bundle
from exporters.checks.input_range import check_input_range
from exporters.checks.limits import lost_classes, warn_of_one_class
from exporters.checks.parity import value_faults
from tinyml_smolk.datasets.labelled_ppg import LabelledRecording, load_recordings
from tinyml_smolk.datasets.load import load_set, load_windows
from tinyml_smolk.datasets.synthetic.random_values import RANDOM, random_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.progress import note, track
from tinyml_smolk.tasks import TaskRecord, task_of

if TYPE_CHECKING:
    from tinyml_smolk.figures import Plate

__all__ = ["bench"]

DEFAULT_WINDOWS = 100
DEFAULT_STREAMED_WINDOWS = 150


def bench(
    bundle: str | Path | Bundle,
    data: str | Path | Windows,
    *,
    port: str | serial.SerialBase | None = None,
    elf: Path | None = None,
    compiler: Compiler = "clang",
    windows: int | None = None,
    report: str | Path | None = None,
    rate_hz: float | None = None,
    column: str | None = None,
    labels: str | Path | None = None,
    invert: bool = False,
    filtered: bool | None = None,
    max_latency_ms: float | None = None,
    max_ram_kb: float | None = None,
    max_dice_drop: float | None = None,
    opening_plates: Sequence["Plate"] = (),
) -> BenchResult:
    """Speed, memory and accuracy on a board. The key `failures` lists each check or budget that was missed.

    `windows` is how many to run, evenly spread; by default at most 100. `report` names an HTML page to write,
    and `opening_plates` are figures to put before its own. A model with a streaming form also takes a recording as
    one stream, and `streaming` holds those figures.
    """
    bundle = load_bundle(bundle)
    spec = bundle.manifest.spec
    require_sound_options(windows, report, (max_latency_ms, max_ram_kb, max_dice_drop))
    recordings: list[LabelledRecording] = []
    if data == RANDOM:
        data = random_windows(spec, windows, bundle.manifest.inputs[0].span)
    if not isinstance(data, Windows):
        limit = windows if data == "synthetic" else windows or DEFAULT_WINDOWS
        reading: dict[str, Any] = {"rate_hz": rate_hz, "column": column, "labels": labels, "invert": invert}
        ready_made = load_set(data, spec, limit=limit, filtered=filtered, **reading)
        if ready_made is None and bundle.manifest.streaming:
            recordings = load_recordings(
                data, spec, **(reading if spec.kind.has_labels else reading | {"labels": None})
            )
        data = load_windows(data, spec, limit=limit, **reading) if ready_made is None else ready_made
    data = data.spread(windows or DEFAULT_WINDOWS)
    _require_usable(data, bundle, needs_labels=max_dice_drop is not None)
    if windows is None and len(data) == DEFAULT_WINDOWS:
        note(f"Using {DEFAULT_WINDOWS} windows, evenly spread; --windows sets another number.")

    reference = OnnxModel(bundle.onnx_path).predict(data.signals)
    with connect(bundle, port, elf=elf, compiler=compiler) as board:
        by_layer, *runs = _run_windows(board, data)
        hops, hop_failures = bench_hops(board, bundle, data.signals, runs)
        streamed, stream_failures = bench_streaming(board, bundle, recordings, windows or DEFAULT_STREAMED_WINDOWS)
    outputs = np.stack([bundle.manifest.output.decode(run.output).ravel() for run in runs])
    checks = check_runs(bundle, data.signals, runs, by_layer)
    measured = speed_and_memory(bundle.manifest, board.identity, runs, by_layer)
    measured["real_time_factor"] = real_time_factor(measured, hops, bundle)
    result: BenchResult = {
        "model": bundle.manifest.name,
        "model_hash": bundle.manifest.model_hash,
        "precision": bundle.manifest.precision,
        "data": data.name,
        "synthetic": data.synthetic,
        "windows": len(data),
        **task_of(spec).compare(outputs, reference, data.labels, spec),
        **measured,
        **hops,
        "estimate": estimate_beside(measured, bundle, data.signals),
        "compiler": compiler if board.identity.emulated and elf is None else None,
        "interpreter": INTERPRETER,
        "bit_exact": checks.bit_exact,
        "max_abs_error_desktop": checks.desktop_error,
        "streaming": streamed,
        "outside_range": check_input_range(bundle.manifest, data.name, [data.signals]),
        "assumptions": bundle.manifest.assumptions,
        "failures": [],
    }
    result["failures"] = [
        *checks.failures,
        *hop_failures,
        *stream_failures,
        *_class_failures(result, bundle.manifest, checks),
        *_missed_budgets(result, task_of(spec), max_latency_ms, max_ram_kb, max_dice_drop),
    ]
    _warn_of_poor_agreement(result, bundle.manifest, checks)
    warn_of_one_class(result, data.name)
    if report is not None:
        from device_bench.reports.page import write_report

        write_report(Path(report), result, spec, data, outputs, reference, opening_plates)
        result["report"] = str(report)
    return result


def _run_windows(board: Board, data: Windows) -> Iterator[WindowRun]:
    """The first window runs an extra time for its layers, since timing them disturbs the total."""
    for step in track(range(-1, len(data)), "Running on the board", len(data) + 1):
        yield board.run_window(data.signals[max(step, 0)], by_layer=step < 0)


def require_sound_options(windows: int | None, report: str | Path | None, budgets: tuple[float | None, ...]) -> None:
    if windows is not None and windows < 1:
        raise InputError(f"{windows} windows were asked for.", "Ask for at least one.")
    if any(budget is not None and not 0 <= budget < math.inf for budget in budgets):
        raise InputError("A budget is negative or not a number.", "Give a number of at least 0.")
    if report is not None:
        _require_writable(Path(report))


def _require_writable(report: Path) -> None:
    """Known before the board runs, or its results would be lost."""
    folder = next(parent for parent in report.absolute().parents if os.path.lexists(parent))
    is_page = report.suffix.lower() in (".html", ".htm") and not report.is_dir()
    if not (is_page and folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(
            f"The report cannot be written to {report}.",
            "Give a name that ends in .html, in a folder you may write to.",
        )


def _require_usable(data: Windows, bundle: Bundle, needs_labels: bool) -> None:
    spec = bundle.manifest.spec
    expected = (len(spec.channels), spec.window)
    if not len(data) or data.signals.shape[1:] != expected:
        raise InputError(
            f"{data.name} has the shape {data.signals.shape}.", f"Give at least one window of shape {expected}."
        )
    if not np.isfinite(data.signals).all():
        raise InputError(f"{data.name} holds values that are not finite.", "Remove those windows.")
    if needs_labels and data.labels is None:
        raise InputError(f"--max-dice-drop needs labels, and {data.name} has none.", "Give labelled data.")


def _missed_budgets(
    result: Mapping[str, Any], kind: TaskRecord, latency_ms: float | None, ram_kb: float | None, drop: float | None
) -> Iterator[str]:
    if latency_ms is not None and result["latency_ms"] > latency_ms:
        estimated = "estimated " if result["estimated"] else ""
        yield f"The {estimated}latency is {result['latency_ms']:.2f} ms, over the budget of {latency_ms:g} ms."
    if ram_kb is not None and result["ram_bytes"] > 1024 * ram_kb:
        yield f"The model needs {result['ram_bytes'] / 1024:.2f} KB of RAM, over the budget of {ram_kb:g} KB."
    if drop is not None:
        lost, score = kind.loss(result), kind.headline.upper()
        if lost is None:
            yield f"{score} is undefined on this data, so its budget cannot be checked."
        elif lost > drop:
            side = "under" if kind.has_labels else "above"
            yield f"{score} is {lost:.4f} {side} ONNX Runtime's, over the budget of {drop:g}."
        streamed = result["streaming"] or {}
        if (in_stream := (streamed.get("dice_reference") or 0) - (streamed.get("dice") or 0)) > drop:
            yield f"As a stream, DICE is {in_stream:.4f} under ONNX Runtime's, over the budget of {drop:g}."


def _class_failures(result: BenchResult, manifest: Manifest, checks: Checks) -> list[str]:
    """A faulty board and random values say nothing of the model, and a file that came in int8 is its own reference."""
    if checks.failures or result["data"] == RANDOM or manifest.details.get("own_scales"):
        return []
    return [f"{fault} `smolk parity` finds the layer at fault." for fault in lost_classes(result, manifest)]


def _warn_of_poor_agreement(result: BenchResult, manifest: Manifest, checks: Checks) -> None:
    faults = list(value_faults(result, manifest))[:1]
    if result["agreement"] is not None and result["agreement"] < 0.95:
        faults.append(f"Only {result['agreement']:.1%} of the predictions equal ONNX Runtime's.")
    if faults and not checks.failures:
        warnings.warn(
            f"{faults[0]} The board computes what the bundle says, so run `smolk parity` on this data to find the "
            "layer at fault.",
            SmolkWarning,
            stacklevel=3,
        )
