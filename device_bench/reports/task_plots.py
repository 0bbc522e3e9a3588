"""The bench report's figures of a model's results, for each kind of task."""

from collections.abc import Callable

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.figures import NEGATIVE, POSITIVE, SIGNAL, Plate, new_figure
from tinyml_smolk.signal import sliding
from tinyml_smolk.signal.preparation import normalise
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide, task_of

BOARD, REFERENCE, LABELS, SPARE = POSITIVE, NEGATIVE, "#666666", "#e6e6e6"
SHOWN_WINDOWS = 4
SHOWN_CLASSES = 5
SHOWN_VALUES = 4
SHOWN_CHANNELS = 2
LONGEST_NAME = 44


def short(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME // 2]}...{name[3 - LONGEST_NAME // 2 :]}"


def _shown(differences: np.ndarray, count: int = SHOWN_WINDOWS) -> list[int]:
    """The window that differs most, then some that are evenly spread."""
    spread = np.linspace(0, len(differences) - 1, count).round().astype(int).tolist()
    return list(dict.fromkeys([int(differences.argmax()), *spread]))[:count]


def _are_probabilities(spec: SignalSpec, outputs: np.ndarray) -> bool:
    """A version 1 record does not say that its model returns logits."""
    return spec.returns is not None or bool(outputs.min() >= 0 and outputs.max() <= 1)


def _quantity(spec: SignalSpec, outputs: np.ndarray) -> str:
    return "probability" if _are_probabilities(spec, outputs) else "logit"


def _output_seconds(spec: SignalSpec) -> np.ndarray:
    return np.linspace(0, spec.seconds, task_of(spec).length(spec), endpoint=False)


def _draw_signal(axes: Axes, spec: SignalSpec, window: np.ndarray, title: str) -> None:
    axes.plot(np.arange(spec.window) / spec.rate_hz, normalise(window, spec)[0], color=SIGNAL, linewidth=0.6)
    axes.set(xlim=(0, spec.seconds), ylabel=short(spec.channels[0]))
    axes.set_title(title, loc="left")


def _draw_pair(axes: Axes, spec: SignalSpec, on_board: np.ndarray, reference: np.ndarray) -> None:
    axes.plot(_output_seconds(spec), reference, color=REFERENCE, linewidth=3, alpha=0.35, label="ONNX Runtime")
    axes.plot(_output_seconds(spec), on_board, color=BOARD, linewidth=0.8, label="board")


def _prediction_bands(
    spec: SignalSpec, data: Windows, on_board: np.ndarray, reference: np.ndarray
) -> dict[str, np.ndarray]:
    outputs = {"board": on_board, "ONNX Runtime": reference}
    bands = {name: task_of(spec).at_samples(decide(values, spec), spec) for name, values in outputs.items()}
    return bands if data.labels is None else bands | {"labels": data.labels}


def _draw_band(axes: Axes, spec: SignalSpec, row: int, flags: np.ndarray, colour: str) -> None:
    spans = [(start, stop - start) for start, stop in sliding.runs(flags) / spec.rate_hz]
    axes.broken_barh(spans, (row - 0.35, 0.7), color=colour, linewidth=0)


def _name_bands(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(len(names) - 0.5, -0.5))


def _masks(spec: SignalSpec, data: Windows, on_board: np.ndarray, reference: np.ndarray) -> list[Plate]:
    bands = _prediction_bands(spec, data, on_board, reference)
    agreement = task_of(spec).agreement(on_board, reference, spec)
    ours, theirs = (task_of(spec).results(outputs, spec)[..., 0] for outputs in (on_board, reference))
    shown = _shown(-agreement)
    figure = new_figure(2.3 * len(shown) + 0.3)
    grid = figure.subplots(3 * len(shown), sharex=True, height_ratios=[1.4, 1.3, 0.28 * len(bands)] * len(shown))
    for index, (signal, traces, masks) in zip(shown, grid.reshape(-1, 3), strict=True):
        _draw_signal(
            signal, spec, data.signals[index], f"Window {index + 1}: {agreement[index]:.1%} of the mask agrees"
        )
        traces.axhline((spec.thresholds or (0.5,))[0], color=LABELS, linewidth=0.5, linestyle=":")
        _draw_pair(traces, spec, ours[index], theirs[index])
        traces.set_ylabel(_quantity(spec, reference))
        if _are_probabilities(spec, reference):
            traces.set(ylim=(-0.1, 1.1), yticks=(0, 1))
        for row, (mask, colour) in enumerate(zip(bands.values(), (BOARD, REFERENCE, LABELS), strict=False)):
            _draw_band(masks, spec, row, mask[index], colour)
        _name_bands(masks, list(bands))
    grid[-1].set_xlabel("seconds")
    (mark,) = task_of(spec).names(spec)
    caption = (
        "The window with the lowest agreement, then others evenly spread. Under each signal: the smoothed "
        f"output, on the board (orange) over ONNX Runtime's (blue), and the stretches labelled {mark}."
    )
    return [Plate("masks", "Signal and masks", caption, figure)]


def _sample_classes(spec: SignalSpec, data: Windows, on_board: np.ndarray, reference: np.ndarray) -> list[Plate]:
    bands = _prediction_bands(spec, data, on_board, reference)
    agreement = task_of(spec).agreement(on_board, reference, spec)
    shown = _shown(-agreement)
    present = np.unique(np.concatenate([codes[shown].ravel() for codes in bands.values()])).tolist()
    palette = matplotlib.colormaps["tab10" if len(present) <= 10 else "tab20"]
    colours = {code: matplotlib.colors.to_hex(palette(place % palette.N)) for place, code in enumerate(present)}
    figure = new_figure(1.7 * len(shown) + 0.6)
    grid = figure.subplots(2 * len(shown), sharex=True, height_ratios=[1.4, 0.32 * len(bands)] * len(shown))
    for index, (signal, strips) in zip(shown, grid.reshape(-1, 2), strict=True):
        _draw_signal(signal, spec, data.signals[index], f"Window {index + 1}: {agreement[index]:.1%} of samples agree")
        for row, codes in enumerate(bands.values()):
            for code, colour in colours.items():
                _draw_band(strips, spec, row, codes[index] == code, colour)
        _name_bands(strips, list(bands))
    grid[-1].set_xlabel("seconds")
    keys = [Patch(color=colours[code], label=short(spec.classes[code])) for code in present[: palette.N]]
    figure.legend(handles=keys, loc="outside upper right", ncols=SHOWN_CLASSES)
    caption = "The window with the lowest agreement, then others evenly spread. Under each signal: each sample's class."
    return [Plate("sample-classes", "Signal and each sample's class", caption, figure)]


def _classes(spec: SignalSpec, data: Windows, on_board: np.ndarray, reference: np.ndarray) -> list[Plate]:
    quantity, bounded = _quantity(spec, reference), _are_probabilities(spec, reference)
    on_board, reference = (task_of(spec).results(outputs, spec)[:, 0] for outputs in (on_board, reference))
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
        bars.set_yticks(rows, [short(spec.classes[number]) for number in classes])
        bars.set(xlim=(0, 1) if bounded else None, ylim=(len(classes) - 0.5, -0.5))
    grid[-1, 0].set_xlabel("seconds")
    grid[-1, 1].set_xlabel(quantity)
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    caption = "The window where the board is furthest from ONNX Runtime, then others evenly spread."
    errors = new_figure(2.4)
    _draw_errors(errors.subplots(), on_board, reference, quantity)
    return [
        Plate("classes", "Signal and classes", caption, figure),
        Plate("errors", "Errors", "One dot for each class of each window.", errors),
    ]


def _label(spec: SignalSpec, label: np.ndarray) -> str:
    numbers = [int(label)] if spec.kind.exclusive else np.flatnonzero(label)
    return short(", ".join(spec.classes[number] for number in numbers) or "with no class")


def _draw_errors(axes: Axes, on_board: np.ndarray, reference: np.ndarray, quantity: str) -> None:
    axes.axhline(0, color=LABELS, linewidth=0.5)
    axes.plot(reference.ravel(), (on_board - reference).ravel(), ".", color=BOARD, alpha=0.6, rasterized=True)
    axes.set(xlabel=f"{quantity} in ONNX Runtime", ylabel="the board's error")


def _furthest(errors: np.ndarray, count: int) -> list[int]:
    """The values, along the last axis, with the largest errors, in their own order."""
    return sorted(np.argsort(-np.mean(errors**2, tuple(range(errors.ndim - 1))))[:count].tolist())


def _values(spec: SignalSpec, data: Windows, on_board: np.ndarray, reference: np.ndarray) -> list[Plate]:
    on_board, reference = (task_of(spec).arranged(outputs, spec)[:, 0] for outputs in (on_board, reference))
    shown, numbers = _furthest(on_board - reference, SHOWN_VALUES), np.arange(1, len(data) + 1)
    figure = new_figure(2.1 * len(shown) + 0.3)
    grid = figure.subplots(len(shown), 2, width_ratios=(2, 1), squeeze=False)
    for place, (series, errors) in zip(shown, grid, strict=True):
        name = short(spec.classes[place])
        if data.labels is not None:
            series.plot(numbers, data.labels[:, place], "_", color=LABELS, label="labels")
        series.plot(numbers, reference[:, place], "o", color=REFERENCE, alpha=0.35, label="ONNX Runtime")
        series.plot(numbers, on_board[:, place], ".", color=BOARD, markersize=4, label="board")
        series.set(xlabel="window", ylabel=name)
        series.xaxis.get_major_locator().set_params(integer=True)
        _draw_errors(errors, on_board[:, place], reference[:, place], name)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    which = f" These are the {len(shown)} with the largest errors." if len(shown) < len(spec.classes) else ""
    return [Plate("values", "Values", f"One dot for each window, in the model's units.{which}", figure)]


def _signals(spec: SignalSpec, data: Windows, on_board: np.ndarray, reference: np.ndarray) -> list[Plate]:
    ours, theirs = (task_of(spec).arranged(outputs, spec) for outputs in (on_board, reference))
    errors = np.sqrt(np.mean((ours - theirs) ** 2, (1, 2)))
    shown, channels = _shown(errors, SHOWN_WINDOWS - 1), _furthest(ours - theirs, SHOWN_CHANNELS)
    figure = new_figure(1.15 * len(shown) * (1 + len(channels)) + 0.6)
    grid = figure.subplots(len(shown) * (1 + len(channels)), sharex=True).reshape(len(shown), -1)
    for index, (signal, *outputs) in zip(shown, grid, strict=True):
        _draw_signal(signal, spec, data.signals[index], f"Window {index + 1}: RMS error {errors[index]:.2g}")
        for channel, axes in zip(channels, outputs, strict=True):
            if data.labels is not None:
                axes.plot(_output_seconds(spec), data.labels[index, channel], ":", color=LABELS, label="labels")
            _draw_pair(axes, spec, ours[index, :, channel], theirs[index, :, channel])
            axes.set_ylabel(short(spec.classes[channel]))
    grid[-1, -1].set_xlabel("seconds")
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    caption = "The window where the board is furthest from ONNX Runtime, then others evenly spread: input, then output."
    if len(channels) < len(spec.classes):
        caption += f" These are the {len(channels)} outputs with the largest errors."
    return [Plate("signals", "Signal in and out", caption, figure)]


# The figures for each `picture` that a task's record can name, from the board's outputs and ONNX Runtime's.
PICTURES: dict[str, Callable[[SignalSpec, Windows, np.ndarray, np.ndarray], list[Plate]]] = {
    "masks": _masks,
    "classes": _classes,
    "values": _values,
    "signals": _signals,
    "sample classes": _sample_classes,
}
