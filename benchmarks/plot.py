"""The plot of docs/reference/benchmarks.md: each bundled model's int8 cycles by route."""

import io
from typing import Any

import numpy as np
from matplotlib import rc_context

from tinyml_smolk.figures import STYLE, new_figure

# A label, the key of its figures in a row, whether the export is --fast, and a colour.
_SERIES = (
    ("usual route", "stock_route", False, "#555555"),
    ("bakenn", "bakenn", False, "#aaaaaa"),
    ("tflm, stock kernels", "stock", False, "#009e73"),
    ("tflm (default)", "tuned", False, "#0072b2"),
    ("native", "native", False, "#d55e00"),
    ("tflm, --fast", "tuned", True, "#56b4e9"),
)


def plot(rows: list[dict[str, Any]]) -> bytes:
    int8 = {(row["model"], row["fast"]): row for row in rows if row["scores"] and row["precision"] == "int8"}
    models = list(dict.fromkeys(model for model, _ in int8))
    with rc_context(STYLE):
        figure = new_figure(3.3)
        axes = figure.subplots()
        for place, (label, key, fast, colour) in enumerate(_SERIES):
            figures = [int8.get((model, fast), {}).get(key) or {} for model in models]
            millions = np.array([found.get("cycles", np.nan) for found in figures]) / 1e6
            bars = axes.bar(np.arange(len(models)) + (place - 2.5) * 0.15, millions, 0.14, color=colour, label=label)
            axes.bar_label(bars, [f"{value:.0f}" if value >= 10 else f"{value:.2g}" for value in millions], fontsize=5)
        axes.set(
            yscale="log",
            ylabel="estimated int8 cycles a window (M)",
            xticks=range(len(models)),
            xticklabels=models,
        )
        axes.yaxis.set_major_formatter("{x:g}")
        figure.legend(ncols=3, loc="outside upper center")
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return image.getvalue()
