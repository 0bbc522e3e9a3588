"""What a board measured."""

from collections.abc import Mapping
from typing import Any

from device_bench.reports.wording import layer_label, summary_rows, timed
from device_bench.results import BenchResult, DemoResult

SHOWN_LAYERS = 8


def bench_rows(result: BenchResult) -> list[tuple[str, str]]:
    """Labels and texts: the summary, then the slowest layers."""
    layers = sorted(result["layers"], key=lambda layer: -layer["cycles"])
    total = sum(layer["cycles"] for layer in layers) or 1
    groups = [(layer_label(layer), [layer]) for layer in layers[:SHOWN_LAYERS]]
    if rest := layers[SHOWN_LAYERS:]:
        groups.append((f"{len(rest):,} others", rest))
    rows = summary_rows(result)
    for place, (name, group) in enumerate(groups):
        ms, cycles = sum(layer["ms"] for layer in group), sum(layer["cycles"] for layer in group)
        rows.append(("" if place else timed("layers", result), f"{cycles / total:5.1%} {ms:8.2f} ms  {name}"))
    return rows


def live_rows(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The heart rate, the waits and the work, as labels and texts."""
    estimate = " (estimate)" if result["estimated"] else ""
    rate = f"{{:.0f}} bpm, the median over {len(result['heart_rate']):,} s"
    rows = [
        ("heart rate", "heart_rate_bpm", rate),
        (f"first prediction{estimate}", "first_verdict_s", "{:.2f} s after the first usable sample"),
        (f"first heart rate{estimate}", "first_heart_rate_s", "{:.2f} s after the first usable sample"),
        (f"longest delay{estimate}", "max_verdict_delay_s", "{:.2f} s from a sample to its prediction"),
        (f"work{estimate}", "cycles_per_second", "{:,} cycles for each second of signal"),
    ]
    known = [(label, text.format(result[key])) for label, key, text in rows if result[key] is not None]
    return known if result["heart_rate"] else [("heart rate", "not known"), *known]


def demo_rows(result: DemoResult) -> list[tuple[str, str]]:
    pytorch = ("ONNX Runtime from PyTorch", f"{result['parity']['pytorch_error']:.2g}")
    live = [("live run", "a synthetic finger arrives, rests, is jolted and leaves"), *live_rows(result["stream"])]
    return [("bundle", result["export"]["bundle"]), pytorch, *bench_rows(result), *live]
