"""The curve of DICE against added noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from tinyml_smolk.figures import NEGATIVE, POSITIVE, SIGNAL, STYLE, new_figure

_EXAMPLE_SECONDS = 5


@rc_context(STYLE)
def noise_figure(result: Mapping[str, Any], examples: dict[float, np.ndarray], rate_hz: float) -> Figure:
    """`result` is `evaluate_segmenter`'s; `examples` is one window under a few of its levels."""
    figure = new_figure(4.6)
    grid = figure.add_gridspec(2, len(examples), height_ratios=(2.4, 1))
    curve = figure.add_subplot(grid[0, :])
    levels = [point["level"] for point in result["noise"]]
    for key, label, colour, marker in (
        ("dice", "DICE", SIGNAL, "o"),
        ("sensitivity", "sensitivity", POSITIVE, "^"),
        ("specificity", "specificity", NEGATIVE, "s"),
    ):
        curve.plot(levels, [point[key] for point in result["noise"]], marker=marker, ms=4, color=colour, label=label)
    curve.axhline(result["dice_all_artifact"], color="grey", linestyle="--", label="DICE of calling all artifact")
    curve.set(xlabel="Noise SD (share of the window's SD)", ylabel="Score", ylim=(0, 1.02))
    curve.set_title(f"{result['model']} on {result['data']}", wrap=True)
    curve.legend(ncols=2, loc="lower left")
    shown = [window[: round(_EXAMPLE_SECONDS * rate_hz)] for window in examples.values()]
    first = None
    for column, (level, samples) in enumerate(zip(examples, shown, strict=True)):
        axes = figure.add_subplot(grid[1, column], sharey=first)
        first = first or axes
        prepared = (samples - shown[0].mean()) / (shown[0].std() or 1)
        axes.plot(np.arange(len(samples)) / rate_hz, prepared, color=SIGNAL, linewidth=0.6)
        axes.set(title=f"Noise {level:g}", xlabel="Time (s)", ylabel="" if column else "PPG (SD)")
    return figure
