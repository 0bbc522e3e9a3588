"""A model's results over a recording."""

import itertools
from collections.abc import Mapping
from typing import Any

from smolk_cli.tables.heart_rate import heart_rate_rows
from tinyml_smolk.inference.doubt import CLOSE_CALL
from tinyml_smolk.inference.predicting import Prediction
from tinyml_smolk.results import WindowResult
from tinyml_smolk.tasks import task_of

_SHOWN_ROWS, _SHOWN_NAMES, _SHOWN_IN_A_ROW = 8, 12, 5
_SEE_ALL = "--out or --json gives all"


def prediction_rows(result: Prediction) -> list[tuple[str, str]]:
    recording, spec, count = result.recording, result.spec, len(result.spans)
    pace = task_of(spec).length(spec) / spec.seconds
    made = f"{count:,} results, {pace:g} a second" if spec.kind.per_sample else f"{count:,} x {spec.seconds:g} s"
    rows = [
        ("signal", f"{', '.join(recording.channels)}; {recording.rate_hz:g} Hz, {recording.seconds:,.1f} s"),
        ("task", f"{spec.task}; {made}"),
    ]
    if spec.kind.tracks_rate:
        return rows[:1] + heart_rate_rows(result)
    by_name = result.summary()
    summary = sorted(((name, by_name[name]) for name in result.names), key=lambda pair: -pair[1].get("fraction", 0))
    rows += [(name, _summary(figures, spec.kind.per_sample)) for name, figures in summary[:_SHOWN_NAMES]]
    if len(summary) > _SHOWN_NAMES:
        rows.append(("", f"and {len(summary) - _SHOWN_NAMES:,} more; {_SEE_ALL}"))
    if spec.kind.per_sample:
        segments = result.segments()
        count = len(segments)
        rows += [(f"{each['start']:.2f}-{each['end']:.2f} s", each["label"]) for each in segments[:_SHOWN_ROWS]]
    else:
        if result.doubt:
            rows.append(("unsure", result.doubt))
        windows = itertools.islice(result.windows(), _SHOWN_ROWS)
        rows += [(f"{window['start']:.1f}-{window['end']:.1f} s", _window(window)) for window in windows]
    if count > _SHOWN_ROWS:
        rows.append(("", f"and {count - _SHOWN_ROWS:,} more; {_SEE_ALL}"))
    return rows


def _summary(figures: dict[str, float], per_sample: bool) -> str:
    if "fraction" not in figures:
        return "median {median:.4g}, from {min:.4g} to {max:.4g}".format(**figures)
    whole = "time" if per_sample else "windows"
    return f"{figures['fraction']:.1%} of the {whole}; mean probability {figures['mean']:.2f}"


def _window(window: WindowResult) -> str:
    if "values" not in window:
        return prediction_text(window)
    shown = itertools.islice(window["values"].items(), _SHOWN_IN_A_ROW)
    more = ", ..." if len(window["values"]) > _SHOWN_IN_A_ROW else ""
    return ", ".join(f"{name} {value:.4g}" for name, value in shown) + more


def prediction_text(window: Mapping[str, Any], doubt: str = CLOSE_CALL) -> str:
    """Words a window's labels, or a recording's. `doubt` is the reason to give if they are unsure."""
    if not window["readable"]:
        return "unreadable: no credible heartbeat"
    likeliest = sorted(window["probabilities"].items(), key=lambda pair: -pair[1])[:_SHOWN_IN_A_ROW]
    text = f"{', '.join(window['labels']) or 'none'} ({', '.join(f'{name} {p:.2f}' for name, p in likeliest)})"
    return f"unsure, {doubt}: {text}" if window.get("unsure") else text
