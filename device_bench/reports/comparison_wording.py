"""What `compare` found, in words and cells. The terminal and the report show the same."""

from collections.abc import Mapping
from typing import Any

from device_bench.results import CompareResult
from exporters.bundle import INTEGER_TYPES

MEASURE_NAMES = {
    "dice": "DICE",
    "f1": "macro F1",
    "mae": "MAE",
    "agreement": "agreement",
    "rms_error": "RMS error",
}
_FORMATS = {"dice": ".4f", "f1": ".4f", "mae": ".4g", "agreement": ".2%", "rms_error": ".2g"}


def comparison_title(result: CompareResult) -> str:
    return f"{result['model']} in each precision ({result['engine']} engine, virtual board)"


def comparison_table(result: CompareResult) -> list[list[str]]:
    """The headings, then a line of cells for each row."""
    rows: list[Mapping[str, Any]] = sorted(result["rows"], key=lambda row: row["precision"] not in INTEGER_TYPES)
    measures = dict.fromkeys((result["measure"], "agreement", "rms_error"))
    shown = [key for key in measures if any(row.get(key) is not None for row in rows)]
    table = [["", *(MEASURE_NAMES[key] for key in shown), "ms (estimate)", "RAM KB", "flash KB", "fits tflm"]]
    for row in rows:
        cells = ["-" if row.get(key) is None else format(row[key], _FORMATS[key]) for key in shown]
        if "latency_ms" in row:
            latency = f"{row['latency_ms']:,.2f}" + (" (failed)" if row["status"] != "ok" else "")
            cells += [latency, *(f"{row[key] / 1024:,.1f}" for key in ("firmware_ram_bytes", "flash_bytes"))]
        else:
            cells += [row["status"], "-", "-"]
        cells.append("-" if "fits" not in row else "yes" if row["fits"]["tflm"] else "no")
        table.append([row["name"], *(["same", *[""] * (len(cells) - 1)] if row["same_as"] else cells)])
    return table


def remarks(result: CompareResult) -> list[tuple[str, str]]:
    """Each row's note, said once for the rows that share it."""
    names: dict[str, list[str]] = {}
    for row in result["rows"]:
        if row["note"]:
            names.setdefault(row["note"], []).append("--fast" if row["same_as"] else row["name"])
    return [(", ".join(dict.fromkeys(rows)), text) for text, rows in names.items()]


def comparison_facts(result: CompareResult) -> list[tuple[str, str]]:
    measure = result["measure"]
    synthetic = " (synthetic)" if result["synthetic"] and "synthetic" not in result["data"] else ""
    facts = [
        ("scored on", f"{result['data']}{synthetic}, {result['windows']:,} windows, in {result['interpreter']}"),
        ("calibrated on", result["calibration"]),
    ]
    references: list[Any] = [row.get(f"{measure}_reference") for row in result["rows"]]
    if known := [score for score in references if score is not None]:
        facts.append((MEASURE_NAMES[measure], f"against the labels; ONNX Runtime has {known[0]:{_FORMATS[measure]}}"))
    return [
        *facts,
        ("RMS error", "from ONNX Runtime's outputs, in the model's own units"),
        (
            "time",
            f"estimated for one window on the {result['engine']} engine; tflm, flash's default, is not timed here",
        ),
        ("RAM, flash", "the whole firmware's, without the Arduino core"),
    ]
