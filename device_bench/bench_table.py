"""A bench result in words, for the terminal and the report."""

from typing import Any

from exporters.comparison import comparison_rows

SHOWN_LAYERS = 8


def bench_title(result: dict[str, Any]) -> str:
    board = "the virtual board" if result["estimated"] else result["board"]
    return f"{result['model']} ({result['precision']}, {result['engine']} engine) on {board}"


def bench_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    """Labels and texts: the summary, then the slowest layers."""
    layers = sorted(result["layers"], key=lambda layer: -layer["cycles"])
    total = sum(layer["cycles"] for layer in layers) or 1
    groups = [(layer_label(layer), [layer]) for layer in layers[:SHOWN_LAYERS]]
    if rest := layers[SHOWN_LAYERS:]:
        groups.append((f"{len(rest):,} others", rest))
    rows = summary_rows(result)
    for place, (name, group) in enumerate(groups):
        ms, cycles = sum(layer["ms"] for layer in group), sum(layer["cycles"] for layer in group)
        rows.append(("" if place else _timed("layers", result), f"{cycles / total:5.1%} {ms:8.2f} ms  {name}"))
    return rows


def layer_label(layer: dict[str, Any]) -> str:
    return layer["name"] if layer["count"] == 1 else f"{layer['name']} (x{layer['count']:,})"


def summary_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    steps = {step: result[f"{step}_cycles"] for step in ("normalisation", "spectrum", "decision")}
    around = ", ".join(f"{step} {cycles:,}" for step, cycles in steps.items() if cycles)
    waits = " at zero wait states" if result["estimated"] else ""
    synthetic = result["synthetic"] and "synthetic" not in result["data"]
    rows = [
        ("data", f"{result['data']}{' (synthetic)' if synthetic else ''}, {result['windows']:,} windows"),
        (
            _timed("latency", result),
            f"{result['latency_ms']:.2f} ms (min {result['latency_min_ms']:.2f}, max {result['latency_max_ms']:.2f})",
        ),
        (_timed("cycles", result), f"{result['cycles']:,}{waits}"),
        (_timed("whole pipeline", result), f"{result['pipeline_cycles']:,} cycles ({around})"),
        (
            _timed("real-time factor", result),
            f"{result['real_time_factor']:.2g} ({result['pipeline_latency_ms']:.2f} ms a window)",
        ),
        ("RAM", f"{result['ram_bytes']:,} B (arena {result['arena_bytes']:,}, stack {result['stack_bytes']:,})"),
        ("whole firmware", f"{result['firmware_ram_bytes']:,} B of RAM, {result['flash_bytes']:,} B of flash"),
        ("bit-exact", _exactness(result)),
        *comparison_rows(result),
    ]
    if streamed := result.get("streaming"):
        work = f"{streamed['seconds']:,.0f} s; {streamed['model_cycles_per_second']:,} cycles a second in the model"
        rows.append((_timed("as a stream", result), work))
        rows += [(f"stream's {label}", text) for label, text in comparison_rows(streamed)]
    if not result["estimated"]:
        rows.append(("instruction cache", "on" if result["instruction_cache"] else "off"))
    return rows


def _timed(label: str, result: dict[str, Any]) -> str:
    return f"{label} (estimate)" if result["estimated"] else label


def _exactness(result: dict[str, Any]) -> str:
    if result["bit_exact"]:
        return "yes, against desktop TFLite Micro"
    expected = "" if result["precision"] == "int8" else ", as floats round differently"
    return f"no: up to {result['max_abs_error_desktop']:.2g} from desktop TFLite Micro{expected}"
