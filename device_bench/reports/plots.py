"""The figures of the bench report."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from device_bench.reports.wording import layer_label
from device_bench.results import BenchResult
from tinyml_smolk import sliding
from tinyml_smolk.boards import NANO
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.decisions import decide, smooth
from tinyml_smolk.explain.figures import NEGATIVE, POSITIVE, SIGNAL, Plate, new_figure
from tinyml_smolk.preparation import normalise
from tinyml_smolk.spec import SignalSpec

BOARD, REFERENCE, LABELS, SPARE = POSITIVE, NEGATIVE, "#666666", "#e6e6e6"
SHOWN_WINDOWS = 4
SHOWN_LAYERS = 15
SHOWN_CLASSES = 5
LONGEST_NAME = 44


def plates(
    result: BenchResult, spec: SignalSpec, data: Windows, on_board: np.ndarray, reference: np.ndarray
) -> list[Plate]:
    """`on_board` and `reference` are probabilities `(count, outputs)`."""
    return [*PICTURES[spec.kind.picture](spec, data, on_board, reference), _layers(result), _memory(result)]


def _shown(differences: np.ndarray) -> list[int]:
    """The window that differs most, then some that are evenly spread."""
    spread = np.linspace(0, len(differences) - 1, SHOWN_WINDOWS).round().astype(int).tolist()
    return list(dict.fromkeys([int(differences.argmax()), *spread]))[:SHOWN_WINDOWS]


def _are_probabilities(outputs: np.ndarray) -> bool:
    return bool(outputs.min() >= 0 and outputs.max() <= 1)


def _quantity(outputs: np.ndarray) -> str:
    return "probability" if _are_probabilities(outputs) else "logit"


def _short(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME // 2]}...{name[3 - LONGEST_NAME // 2 :]}"


def _draw_signal(axes: Axes, spec: SignalSpec, window: np.ndarray, title: str) -> None:
    axes.plot(np.arange(spec.window) / spec.rate_hz, normalise(window, spec)[0], color=SIGNAL, linewidth=0.6)
    axes.set(xlim=(0, spec.seconds), ylabel=f"channel {_short(spec.channels[0])}")
    axes.set_title(title, loc="left")


def _masks(spec: SignalSpec, data: Windows, on_board: np.ndarray, reference: np.ndarray) -> Plate:
    bands = [("board", decide(on_board, spec), BOARD), ("ONNX Runtime", decide(reference, spec), REFERENCE)]
    differences = (bands[0][1] != bands[1][1]).mean(1)
    bands += [] if data.labels is None else [("labels", data.labels, LABELS)]
    shown, seconds = _shown(differences), np.arange(spec.window) / spec.rate_hz
    figure = new_figure(2.3 * len(shown) + 0.3)
    grid = figure.subplots(3 * len(shown), sharex=True, height_ratios=[1.4, 1.3, 0.28 * len(bands)] * len(shown))
    for index, (signal, curves, masks) in zip(shown, grid.reshape(-1, 3), strict=True):
        title = f"Window {index + 1}: {1 - differences[index]:.1%} of the mask agrees"
        _draw_signal(signal, spec, data.signals[index], title)
        curves.axhline((spec.thresholds or (0.5,))[0], color=LABELS, linewidth=0.5, linestyle=":")
        curves.plot(seconds, smooth(reference[index], spec), color=REFERENCE, linewidth=3, alpha=0.35)
        curves.plot(seconds, smooth(on_board[index], spec), color=BOARD, linewidth=0.8)
        curves.set_ylabel(_quantity(reference))
        if _are_probabilities(reference):
            curves.set(ylim=(-0.1, 1.1), yticks=(0, 1))
        for row, (_, mask, colour) in enumerate(bands):
            spans = [(start, stop - start) for start, stop in sliding.runs(mask[index]) / spec.rate_hz]
            masks.broken_barh(spans, (row - 0.35, 0.7), color=colour)
        masks.set_yticks(range(len(bands)), [name for name, _, _ in bands])
        masks.set(ylim=(len(bands) - 0.5, -0.5))
    grid[-1].set_xlabel("seconds")
    caption = (
        "The window with the lowest agreement, then others evenly spread. Under each signal: the smoothed "
        "output, on the board (orange) over ONNX Runtime's (blue), and the stretches marked as artifact."
    )
    return Plate("masks", "Signal and masks", caption, figure)


def _class_windows(spec: SignalSpec, data: Windows, on_board: np.ndarray, reference: np.ndarray) -> Plate:
    shown = _shown(np.abs(on_board - reference).max(1))
    figure = new_figure(1.3 * len(shown) + 0.5)
    grid = figure.subplots(len(shown), 2, width_ratios=(3, 1), squeeze=False)
    for index, (signal, bars) in zip(shown, grid, strict=True):
        title = f"Window {index + 1}{'' if data.labels is None else ', labelled ' + _label(spec, data.labels[index])}"
        _draw_signal(signal, spec, data.signals[index], title)
        classes = np.sort(np.argsort(-reference[index])[:SHOWN_CLASSES])
        rows = np.arange(len(classes))
        bars.barh(rows - 0.2, on_board[index, classes], 0.4, color=BOARD, label="board")
        bars.barh(rows + 0.2, reference[index, classes], 0.4, color=REFERENCE, label="ONNX Runtime")
        bars.set_yticks(rows, [_short(spec.classes[number]) for number in classes])
        bars.set(xlim=(0, 1) if _are_probabilities(reference) else None, ylim=(len(classes) - 0.5, -0.5))
    grid[-1, 0].set_xlabel("seconds")
    grid[-1, 1].set_xlabel(_quantity(reference))
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    caption = "The window where the board is furthest from ONNX Runtime, then others evenly spread."
    return Plate("classes", "Signal and classes", caption, figure)


def _label(spec: SignalSpec, label: np.ndarray) -> str:
    numbers = [int(label)] if spec.kind.exclusive else np.flatnonzero(label)
    return _short(", ".join(spec.classes[number] for number in numbers) or "with no class")


def _class_scatter(on_board: np.ndarray, reference: np.ndarray) -> Plate:
    figure = new_figure(2.4)
    axes = figure.subplots()
    axes.axhline(0, color=LABELS, linewidth=0.5)
    axes.plot(reference.ravel(), (on_board - reference).ravel(), ".", color=BOARD, alpha=0.6, rasterized=True)
    axes.set(xlabel=f"{_quantity(reference)} in ONNX Runtime", ylabel="board minus ONNX Runtime")
    return Plate("errors", "Errors", "One dot for each class of each window.", figure)


# The figures for each `picture` that a task's record can name.
PICTURES: dict[str, Callable[[SignalSpec, Windows, np.ndarray, np.ndarray], list[Plate]]] = {
    "masks": lambda *shown: [_masks(*shown)],
    "classes": lambda *shown: [_class_windows(*shown), _class_scatter(*shown[2:])],
}


def _layers(result: BenchResult) -> Plate:
    layers = result["layers"]
    slowest = sorted(np.argsort([-layer["ms"] for layer in layers])[:SHOWN_LAYERS])
    bars = [(_short(layer_label(layers[index])), layers[index]["ms"]) for index in slowest]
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
