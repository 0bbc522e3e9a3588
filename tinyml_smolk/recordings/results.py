"""Defines the keys of what `smolk inspect` returns, and prints with `--json`."""

from typing import NotRequired, TypedDict


class InspectedColumn(TypedDict):
    number: int
    name: str
    kind: str  # number, stamp, text or empty
    unit: str
    role: str  # signal, clock, possible signal or other


class InspectedClock(TypedDict):
    column: str
    chosen: bool
    score: int
    rate_hz: float | None
    reasons: list[str]


class Inspection(TypedDict):
    file: str
    format: str
    columns: list[InspectedColumn]
    column: str | None
    clock: str | None
    clocks: list[InspectedClock]
    rate_hz: float | None
    rate_from: str | None
    samples: int | None
    seconds: float | None
    gaps: list[list[float]]
    notes: list[str]
    warnings: list[str]
    plot: str | None
    error: NotRequired[str]  # the file opened, but other commands would refuse it so
