"""What `train`, `eval` and `prune` share: options that suit only some models, and rows of mask scores."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from tinyml_smolk.errors import InputError

Smoothing = Annotated[
    str | None,
    typer.Option("--smoothing", help="Segmenters: samples to smooth over: 151 (the default), 51 (the paper) or none."),
]
_SCORE_NAMES = {
    "dice": "DICE",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "dice_all_artifact": "all-artifact DICE",
}


def smoothing_samples(text: str | None) -> int | None:
    if text is None:
        return None
    if text.lower() == "none":
        return 0
    if not text.isdecimal():
        raise InputError(f"--smoothing {text} is not a number of samples.", "Give 151, 51 or none.")
    return int(text)


def given(**values: Any) -> dict[str, Any]:
    """The options that the user set, so that the library's defaults hold for the rest."""
    return {name: value for name, value in values.items() if value is not None and value is not False}


def refuse(subject: str, **values: Any) -> None:
    """Options that would otherwise be ignored in silence."""
    if names := [f"--{name.replace('_', '-')}" for name in given(**values)]:
        raise InputError(f"{' and '.join(names)} cannot be used with {subject}.", "Leave that out.")


def score_rows(*results: Mapping[str, Any]) -> list[tuple[str, str]]:
    """One set of scores, or several as before and after."""
    return [
        (name, " -> ".join("undefined" if math.isnan(result[key]) else f"{result[key]:.3f}" for result in results))
        for key, name in _SCORE_NAMES.items()
    ]
