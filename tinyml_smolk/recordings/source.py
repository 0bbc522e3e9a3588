"""Defines what each file format offers before any column is chosen, and the limits that all formats share."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tinyml_smolk.errors import InputError

MAX_FILE_BYTES = 4 * 2**30
MAX_SAMPLES = 100_000_000  # over the channels read, gaps included: 11 days of one channel at 100 Hz
PREVIEW_ROWS = 2000

Kind = Literal["number", "stamp", "text", "empty"]

_BRACKETED = re.compile(r"[(\[]([^)\]]*)[)\]]")


@dataclass(frozen=True, eq=False)
class Column:
    number: int  # from 1, as users count
    name: str = ""
    kind: Kind = "number"
    preview: np.ndarray = field(default_factory=lambda: np.zeros(0))  # its first values, if it may be a time column
    unit: str = ""
    rate_hz: float | None = None
    alias: str = ""  # a second name, such as the sensor that a format's header puts on this channel
    role: Literal["", "clock", "bookkeeping"] = ""  # where the format says that it is no signal
    rows: int | None = None  # where a file's columns may differ in length
    hexadecimal: bool = False  # such values are recognised, so that no other column stands in for them, but not read

    def __post_init__(self) -> None:
        # A name is printed, so it may carry no terminal control.
        for part in ("name", "alias", "unit"):
            object.__setattr__(self, part, "".join(c if c.isprintable() else " " for c in getattr(self, part)).strip())

    @property
    def names(self) -> list[str]:
        return [name for name in (self.name, self.alias) if name]

    @property
    def words(self) -> list[str]:
        """Split the column's names into lower-case words, without what stands in brackets."""
        bare = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _BRACKETED.sub(" ", " ".join(self.names)))
        return re.findall(r"[^\W\d_]+\d*|\d+", bare.casefold())

    @property
    def key_words(self) -> list[str]:
        """Return `words` without the keys that lead to the column, as data does in data.t."""
        return Column(0, self.name.rpartition(".")[2]).words or self.words

    @property
    def possible_units(self) -> list[str]:
        """List each place where a unit may stand: the format's own field, brackets, and the name's last word."""
        stated = [self.unit, *_BRACKETED.findall(self.name), *self.words[-1:]]
        return [unit.strip().casefold().replace("\N{GREEK SMALL LETTER MU}", "u") for unit in stated]

    def __str__(self) -> str:
        return f"{self.number} ({', '.join(self.names)})" if self.names else str(self.number)


@dataclass
class Source:
    """Stands for an opened file. Only the columns given to `load` are read in full."""

    columns: list[Column]
    load: Callable[[Sequence[Column]], list[np.ndarray]]  # float64; stamps in seconds, text as places in `vocabulary`
    format: str
    sensor: str = ""  # known only for our own stream files
    no_finger: int | None = None  # the level in counts, where such a file gives another than the sensor's usual one
    vocabulary: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def describe(self, number: int, **facts: Any) -> None:
        """Record what a format knows about a column."""
        self.columns[number - 1] = replace(self.columns[number - 1], **facts)


def require_few_samples(path: Path, count: float) -> None:
    if count > MAX_SAMPLES:
        raise InputError(
            f"{path} spans about {count:,.0f} samples, over the limit of {MAX_SAMPLES:,}.",
            "Split it into shorter recordings.",
        )


def require_small_file(path: Path) -> None:
    size = path.stat().st_size
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} holds {size / 2**30:.1f} GiB, over the limit of {MAX_FILE_BYTES // 2**30} GiB.",
            "Split it into shorter recordings.",
        )
