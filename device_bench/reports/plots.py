"""The figures of the bench report."""

import numpy as np
from matplotlib.figure import Figure

from device_bench.reports.task_plots import BOARD, LABELS, PICTURES, REFERENCE, SPARE, short
from device_bench.reports.wording import layer_label, measures_memory
from device_bench.results import BenchResult
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.figures import Plate, new_figure
from tinyml_smolk.hardware.boards import NANO
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

SHOWN_LAYERS = 15


def plates(
    result: BenchResult, spec: SignalSpec, data: Windows, on_board: np.ndarray, reference: np.ndarray
) -> list[Plate]:
    """`on_board` and `reference` are the model's outputs `(count, outputs)`."""
    pictures = [*PICTURES[task_of(spec).picture](spec, data, on_board, reference), _layers(result)]
    return [*pictures, _memory(result)] if measures_memory(result) else pictures


def _layers(result: BenchResult) -> Plate:
    layers = result["layers"]
    slowest = sorted(np.argsort([-layer["ms"] for layer in layers])[:SHOWN_LAYERS])
    bars = [(short(layer_label(layers[index])), layers[index]["ms"]) for index in slowest]
    if rest := len(layers) - len(slowest):
        bars.append((f"{rest:,} others", sum(layer["ms"] for layer in layers) - sum(ms for _, ms in bars)))
    figure = new_figure(0.24 * len(bars) + 0.7)
    axes = figure.subplots()
    drawn = axes.barh(range(len(bars)), [ms for _, ms in bars], color=BOARD)
    axes.bar_label(drawn, fmt="{:,.2f}", padding=3, fontsize=8)
    axes.set_yticks(range(len(bars)), [name for name, _ in bars])
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.set_xlabel("milliseconds (estimate)" if result["estimated"] else "milliseconds")
    return Plate("layers", "Time by layer", "For one window, in running order. Equal names are added up.", figure)


def _memory(result: BenchResult) -> Plate:
    figure = new_figure(2.0)
    # A real board's figures include the Arduino core, so they are set against the whole chip.
    ram, flash = (NANO.ram_budget, NANO.flash_budget) if result["estimated"] else (NANO.ram_bytes, NANO.flash_bytes)
    rest = result["firmware_ram_bytes"] - result["ram_bytes"]
    parts = {"arena": result["arena_bytes"], "stack": result["stack_bytes"], "rest of the firmware": rest}
    _draw_budgets(figure, {"RAM": (parts, ram), "flash": ({"code and weights": result["flash_bytes"]}, flash)})
    limit = "what the Arduino core leaves for a sketch" if result["estimated"] else "the board's size"
    return Plate("memory", "Memory", f"Each bar's full length is {limit}.", figure)


def _draw_budgets(figure: Figure, budgets: dict[str, tuple[dict[str, int], int]]) -> None:
    for axes, (name, (parts, limit)) in zip(figure.subplots(len(budgets)), budgets.items(), strict=True):
        axes.barh(0, limit / 1024, color=SPARE)
        used = 0
        for (part, size), colour in zip(parts.items(), (BOARD, REFERENCE, LABELS), strict=False):
            axes.barh(0, size / 1024, left=used / 1024, color=colour, label=f"{part} {size / 1024:,.1f} KB")
            used += size
        axes.set_yticks([0], [name])
        axes.set_xlim(0, max(limit, used) / 1024)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
    axes.set_xlabel("KB")
