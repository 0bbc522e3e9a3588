"""What `predict`, `eval` and `train` show for a heart rate model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tinyml_smolk.inference.prediction import Prediction

_SHOWN_PARTS, _SHOWN_RECORDINGS = 8, 12
_SHORTEST_PART_SECONDS = 10

Rows = list[tuple[str, str]]


def heart_rate_rows(result: Prediction) -> Rows:
    """Sums the rate up over the whole recording, and over a few parts of it."""
    (seconds, bpm), length = result.heart_rate.T, int(result.recording.seconds)
    rows = [("rate known", f"{result.coverage:.1%} of the time"), ("heart rate", _range(bpm))]
    part = max(_SHORTEST_PART_SECONDS, -(-length // _SHOWN_PARTS))
    for start in range(0, length, part):
        inside = (seconds > start) & (seconds <= start + part)
        rows.append((f"{start:,}-{min(start + part, length):,} s", _range(bpm[inside])))
    return [*rows, ("", "--out or --json gives each second")]


def _range(bpm: np.ndarray) -> str:
    return f"median {np.median(bpm):.0f} bpm, from {bpm.min():.0f} to {bpm.max():.0f}" if len(bpm) else "not known"


def rate_evaluation_rows(result: Mapping[str, Any]) -> Rows:
    rows = [
        ("recordings", f"{result['recordings']:,}, with {result['windows']:,} true rates"),
        ("all", _scores(result)),
    ]
    each = [(name, _scores(scores)) for name, scores in result["by_recording"].items()]
    if len(each) > _SHOWN_RECORDINGS:
        each[_SHOWN_RECORDINGS:] = [("", f"and {len(each) - _SHOWN_RECORDINGS:,} more; --json lists all")]
    return rows + each if len(each) > 1 else rows


def motion_training_rows(result: Mapping[str, Any]) -> Rows:
    stages = {"before": "starting_scores", "after": "training_scores"}
    return [
        ("model", f"{result['parameters']:,} parameters"),
        ("trained", f"{result['steps']:,} steps, {result['recipe']} recipe, seed {result['seed']}"),
        ("recordings", f"{len(result['recordings']):,}"),
        ("written to", str(result["out"])),
        ("scored on", "its training data; run `smolk eval` on other subjects"),
        *((stage, _scores(result[key])) for stage, key in stages.items() if key in result),
    ]


def _scores(scores: Mapping[str, Any]) -> str:
    if scores["mae"] is None:
        return "no rate given"
    return "a rate {coverage:.1%} of the time; mean error {mae:.2f} bpm; {within_5_bpm:.1%} within 5".format(**scores)
