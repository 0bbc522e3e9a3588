"""What an export took to be true of a model, on what basis, and which flag says otherwise."""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict

Subject = Literal["normalisation", "task", "time_axis", "channels", "sensor"]
# The user said so; the model's file does; the graph or the data shows it; or nothing does, and it is the usual choice.
Basis = Literal["stated", "file", "evidence", "default"]

METADATA_KEY = "smolk.assumptions"  # in model.onnx, so that a guess is still one when that file is exported again
FLAGS: dict[Subject, str] = {
    "normalisation": "--normalisation",
    "task": "--task",
    "time_axis": "--time-axis",
    "channels": "--channels",
    "sensor": "--sensor",
}


class Assumption(TypedDict):
    subject: Subject
    value: Any
    basis: Basis
    reason: str  # a clause that can follow "since"
    flag: str


def assume(subject: Subject, value: Any, basis: Basis, reason: str) -> Assumption:
    return {"subject": subject, "value": value, "basis": basis, "reason": reason, "flag": FLAGS[subject]}


def stated(subject: Subject, value: Any) -> Assumption:
    return assume(subject, value, "stated", "it was given")


def assumption_rows(assumptions: Sequence[Assumption]) -> list[tuple[str, str]]:
    """Returns a label and a sentence for each assumption, for a summary or a report."""
    return [(each["subject"].replace("_", " "), _in_words(each)) for each in assumptions]


def _in_words(assumption: Assumption) -> str:
    value, reason, flag = assumption["value"], assumption["reason"], assumption["flag"]
    if isinstance(value, list):
        value = ", ".join(value)
    if assumption["basis"] == "stated":
        return f"{value}, as stated"
    if assumption["basis"] == "file":
        return f"{value}, as the model's file says"
    if assumption["basis"] == "evidence":
        return f"{value}, since {reason}; {flag} sets another"
    return f"{value}, ASSUMED: {reason}; {flag} sets another"
