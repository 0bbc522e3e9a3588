"""What a stream of labels or values came to."""

from collections.abc import Mapping
from typing import Any

SHOWN_WINDOWS = 12
SHOWN_VALUES = 6


def values_text(values: Mapping[str, float]) -> str:
    """Of many, the largest."""
    shown = sorted(values, key=lambda name: -values[name])[:SHOWN_VALUES]
    return ", ".join(f"{name} {value:.4g}" for name, value in values.items() if name in shown)


def result_rows(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = []
    if earlier := len(result["results"][:-SHOWN_WINDOWS]):
        rows.append(("earlier windows", f"{earlier:,}, which --json and --out give"))
    for window in result["results"][-SHOWN_WINDOWS:]:
        labels, values = "+".join(window["labels"]), values_text(window["values"])
        text = "unreadable" if not window["readable"] else f"{labels} ({values})" if labels else values
        rows.append((f"{window['start']:g} to {window['end']:g} s", text))
    if shares := result["label_fractions"]:
        rows.append(("predictions", ", ".join(f"{share:.1%} {name}" for name, share in shares.items())))
    if result["mean_values"]:
        rows.append(("mean", values_text(result["mean_values"])))
    return rows
