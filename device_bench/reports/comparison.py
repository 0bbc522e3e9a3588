"""What `compare` found, as an HTML page with one table and one figure."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from device_bench.reports.comparison_wording import (
    MEASURE_NAMES,
    comparison_facts,
    comparison_table,
    comparison_title,
    remarks,
)
from device_bench.reports.page import write_page
from device_bench.reports.task_plots import BOARD, LABELS, REFERENCE
from device_bench.results import CompareResult
from tinyml_smolk.figures import Plate, new_figure

_COLOURS = {"int8": BOARD, "int16": "#cc79a7", "float16": REFERENCE, "float32": "#009e73"}
# Float rows often fall on one spot, so each shape shows through the one before.
_MARKERS = {"int8": ("o", 7), "int16": ("^", 8), "float16": ("s", 10), "float32": ("D", 5)}
_ERRORS = ("mae", "rms_error")

Row = Mapping[str, Any]


def write_comparison(path: Path, result: CompareResult) -> None:
    write_page(
        path,
        lambda: _plates(result),
        title=comparison_title(result),
        result=result,
        table=comparison_table(result),
        rows=[*remarks(result), *comparison_facts(result)],
        origin=("compare", result["model"]),
    )


def _plates(result: CompareResult) -> list[Plate]:
    timed: list[Row] = [row for row in result["rows"] if "latency_ms" in row and not row["same_as"]]
    if not timed:
        return []
    figure = new_figure(3.4)
    grid = figure.subplot_mosaic([["trade", "ram"], ["trade", "flash"]], width_ratios=(3, 2))
    _draw_trade(grid["trade"], timed, result["measure"])
    _draw_sizes(grid["ram"], timed, "firmware_ram_bytes", "RAM")
    _draw_sizes(grid["flash"], timed, "flash_bytes", "Flash")
    figure.legend(*grid["trade"].get_legend_handles_labels(), loc="outside upper left", ncols=4)
    corner = "lower" if result["measure"] in _ERRORS else "upper"
    caption = f"The {corner} left is best, and a hollow mark is --fast. RAM and flash are the whole firmware's."
    return [Plate("trade", "Accuracy against latency", caption, figure)]


def _draw_trade(axes: Axes, rows: list[Row], measure: str) -> None:
    for row in rows:
        colour, (marker, size) = _COLOURS[row["precision"]], _MARKERS[row["precision"]]
        style: dict[str, Any] = {"color": colour, "markerfacecolor": "none" if row["fast"] else colour}
        axes.plot(row["latency_ms"], row[measure], marker, markersize=size, label=row["name"], clip_on=False, **style)
    scores = [row[measure] for row in rows if row[measure] is not None]
    if (reference := rows[0].get(f"{measure}_reference")) is not None:
        axes.axhline(reference, color=LABELS, linewidth=0.7, linestyle=":", label="ONNX Runtime")
        scores.append(reference)
    # Without a least span, a difference in the fifth digit would fill the plot.
    margin = max(0.15 * float(np.ptp(scores)), 0.005 * max(scores)) or 1
    axes.set_ylim(min(scores) - margin, min(max(scores) + margin, 1.0005 if measure == "agreement" else np.inf))
    latencies = [row["latency_ms"] for row in rows]
    axes.set(xscale="log", xlim=(min(latencies) / 1.5, max(latencies) * 1.5), ylabel=MEASURE_NAMES[measure])
    axes.set_xlabel(f"milliseconds a window (estimate, {rows[0]['engine']} engine)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5) if max(latencies) < 30 * min(latencies) else (1, 3)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    if measure == "agreement":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    else:
        axes.ticklabel_format(axis="y", useOffset=False)


def _draw_sizes(axes: Axes, rows: list[Row], key: str, name: str) -> None:
    colours = [_COLOURS[row["precision"]] for row in rows]
    fills = ["white" if row["fast"] else colour for row, colour in zip(rows, colours, strict=True)]
    bars = axes.barh(
        [row["name"] for row in rows], [row[key] / 1024 for row in rows], 0.7, color=fills, edgecolor=colours
    )
    axes.bar_label(bars, fmt="{:,.1f}", padding=3, fontsize=8)
    axes.set_title(f"{name}, KB", loc="left")
    axes.invert_yaxis()
    axes.margins(x=0.25)
    axes.xaxis.set_visible(False)
    axes.spines["bottom"].set_visible(False)
