"""A bench result in words, for the report. The terminal shows the same."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from device_bench.results import BenchResult, LayerTime
from exporters.assumptions import assumption_rows
from exporters.bundle import INTEGER_TYPES
from tinyml_smolk.results import Comparison
from tinyml_smolk.tasks.values import relative_errors

SHOWN_NAMES = 8


def bench_title(result: BenchResult) -> str:
    board = "the virtual board" if result["estimated"] else result["board"]
    return f"{result['model']} ({result['precision']}, {result['engine']} engine) on {board}"


def layer_label(layer: LayerTime) -> str:
    return layer["name"] if layer["count"] == 1 else f"{layer['name']} (x{layer['count']:,})"


def summary_rows(result: BenchResult) -> list[tuple[str, str]]:
    steps = {
        "normalisation": result["normalisation_cycles"],
        "spectrum": result["spectrum_cycles"],
        "decision": result["decision_cycles"],
    }
    around = ", ".join(f"{step} {cycles:,}" for step, cycles in steps.items() if cycles)
    waits = " at zero wait states" if result["estimated"] else ""
    basis = ", from micros()" if "cycle_counter" in result["board_lacks"] else ""
    synthetic = result["synthetic"] and "synthetic" not in result["data"]
    rows = [
        ("data", f"{result['data']}{' (synthetic)' if synthetic else ''}, {result['windows']:,} windows"),
        (
            timed("latency", result),
            f"{result['latency_ms']:.2f} ms (min {result['latency_min_ms']:.2f}, max {result['latency_max_ms']:.2f})",
        ),
        (timed("cycles", result), f"{result['cycles']:,}{waits}{basis}"),
        *_hop_rows(result),
        *_estimate_rows(result),
        (timed("whole pipeline", result), f"{result['pipeline_cycles']:,} cycles ({around})"),
        (
            timed("real-time factor", result),
            f"{result['real_time_factor']:.2g} ({result['pipeline_latency_ms']:.2f} ms a window)",
        ),
        *_memory_rows(result),
        ("bit-exact", _exactness(result)),
        *comparison_rows(result),
    ]
    if streamed := result.get("streaming"):
        work = f"{streamed['seconds']:,.0f} s; {streamed['model_cycles_per_second']:,} cycles a second in the model"
        rows.append((timed("as a stream", result), work))
        rows += [(f"stream's {label}", text) for label, text in comparison_rows(streamed)]
    if not result["estimated"] and measures_memory(result):
        rows.append(("instruction cache", "on" if result["instruction_cache"] else "off"))
    return rows + assumption_rows(result["assumptions"])


def _hop_rows(result: BenchResult) -> list[tuple[str, str]]:
    if not result.get("hop"):
        return []
    waits = f" and {result['hop_wait_cycles']:,} wait states" if result["estimated"] else ""
    text = f"{result['hop_latency_ms']:.2f} ms, {result['hop_cycles']:,} cycles{waits}"
    return [(timed(f"each hop of {result['hop']:,}", result), text)]


def measures_memory(result: BenchResult) -> bool:
    return "memory_figures" not in result["board_lacks"]


def _memory_rows(result: BenchResult) -> list[tuple[str, str]]:
    if not measures_memory(result):
        return [("RAM", f"arena {result['arena_bytes']:,} B; the rest is not measured on this board")]
    return [
        ("RAM", f"{result['ram_bytes']:,} B (arena {result['arena_bytes']:,}, stack {result['stack_bytes']:,})"),
        ("whole firmware", f"{result['firmware_ram_bytes']:,} B of RAM, {result['flash_bytes']:,} B of flash"),
    ]


def _estimate_rows(result: BenchResult) -> list[tuple[str, str]]:
    if not (estimate := result["estimate"]):
        return []
    text = f"{estimate['latency_ms']:.2f} ms, {estimate['cycles']:,} cycles on a Nano's {estimate['engine']} engine"
    if estimate["error"] is not None:
        text += f": {estimate['error']:+.1%} from the measurement"
    return [("virtual board's estimate", text)]


def timed(label: str, result: BenchResult) -> str:
    return f"{label} (estimate)" if result["estimated"] else label


def _exactness(result: BenchResult) -> str:
    if result["bit_exact"]:
        return f"yes, against {result['interpreter']} on this computer"
    expected = "" if result["precision"] in INTEGER_TYPES and result["failures"] else ", as floats round differently"
    return f"no: up to {result['max_abs_error_desktop']:.2g} from {result['interpreter']} on this computer{expected}"


def comparison_rows(comparison: Comparison) -> list[tuple[str, str]]:
    result: dict[str, Any] = dict(comparison)
    rows = [] if result["agreement"] is None else [("agreement", f"{result['agreement']:.2%}")]
    rows += class_rows(comparison)
    rows += [("RMS error", f"{result['rms_error']:.2g}"), ("largest error", f"{result['max_abs_error']:.2g}")]
    shares = relative_errors(comparison)
    worst = set(sorted(shares, key=lambda name: -shares[name])[:SHOWN_NAMES])
    rows += [
        (f"error in {name}", f"RMS {error['rms_error']:.2g}, largest {error['max_abs_error']:.2g}")
        for name, error in result.get("errors", {}).items()
        if name in worst
    ]
    labels = {"dice": "DICE", "sensitivity": "sensitivity", "specificity": "specificity", "f1": "macro F1"}
    labels |= {"accuracy": "accuracy", "mae": "MAE against labels", "correlation": "correlation with labels"}
    pairs = [(label, result[key], result[f"{key}_reference"]) for key, label in labels.items() if key in result]
    aucs = [(f"AUC {name}", value, result["auc_reference"][name]) for name, value in result.get("auc", {}).items()]
    pairs += [pair for pair in aucs if pair[1] is not None]
    for name, dice in list(result.get("dice_by_class", {}).items())[:SHOWN_NAMES]:
        pairs.append((f"DICE {name}", dice, result["dice_by_class_reference"][name]))
    if 1 < len(by_value := result.get("by_value", {})) <= SHOWN_NAMES:
        pairs += [
            (f"MAE {name}", by_value[name]["mae"], result["by_value_reference"][name]["mae"]) for name in by_value
        ]
    rows += [(label, f"{_figure(ours)} (ONNX Runtime {_figure(theirs)})") for label, ours, theirs in pairs]
    if "dice_all_artifact" in result:
        rows.append(("DICE of marking everything", _figure(result["dice_all_artifact"])))
    if result.get("outside_range"):
        rows.append(("outside the calibrated range", f"{result['outside_range']:.2%} of the input"))
    return rows


def class_rows(comparison: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Shows the class that is kept worst, or says that there was only one."""
    if comparison.get("one_class"):
        return [("classes", "the data gave only one, so agreement shows little")]
    given = {name: counts for name, counts in comparison.get("agreement_by_class", {}).items() if counts["reference"]}
    if not given:
        return []
    name, counts = min(given.items(), key=lambda pair: pair[1]["dice"])
    kept = f"{counts['both']:,} of {counts['reference']:,} kept, {counts['given'] - counts['both']:,} added"
    return [("weakest class", f"{name}: DICE {counts['dice']:.3f} ({kept})")]


def _figure(value: float | None) -> str:
    return "undefined" if value is None or np.isnan(value) else f"{value:.4f}"
