"""Keeps a flag, a dead channel or a column beside hexadecimal samples from being taken for the signal."""

import functools
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings.columns.channels import best_matches, choose_single, listed, names_a_signal, signal_columns
from tinyml_smolk.recordings.source import Column, Source

# A column with so few different values, in at least so many rows, is a flag, a state or a dead channel.
_MOST_STATES, _FEWEST_ROWS = 3, 30


def choose_lively(path: Path, source: Source, columns: Sequence[Column], channel: str | None) -> Column:
    """Choose as `choose_single` does, but pass over a lifeless column if another could be the signal."""
    is_lifeless = functools.cache(functools.partial(_is_lifeless, source))
    numeric = [column for column in signal_columns(columns) if column.kind == "number"]
    for column in columns:
        if column.hexadecimal and (names_a_signal(column) or all(map(is_lifeless, numeric))):
            require_decimal(path, column)
    passed_over = list(filter(is_lifeless, best_matches(columns, channel))) if len(numeric) > 1 else []
    if not passed_over or all(map(is_lifeless, numeric)):
        return choose_single(path, columns, channel)
    lifeless = [*passed_over, *filter(is_lifeless, numeric)]
    found = choose_single(path, [column for column in columns if column not in lifeless], channel)
    message = (
        f"Column {listed(passed_over)} of {path} never changes, or only as a flag does, "
        f"so column {found} is read. --column chooses another."
    )
    warnings.warn(message, SmolkWarning, stacklevel=2)
    return found


def require_decimal(path: Path, column: Column) -> None:
    if column.hexadecimal:
        raise InputError(
            f"Column {column} of {path} holds hexadecimal values.",
            "Convert them to decimal numbers, or have the sketch print those.",
        )


def _is_lifeless(source: Source, column: Column) -> bool:
    """Tell whether a column is a flag or a dead channel. One that opens so is read in full, since it may wake."""
    if not _has_few_states(column.preview):
        return False
    # The chosen column is read again, and that reading gives the notes and warnings.
    notes = list(source.notes)
    with warnings.catch_warnings(action="ignore", category=SmolkWarning):
        values = source.load([column])[0]
    source.notes[:] = notes
    return _has_few_states(values)


def _has_few_states(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return len(known) >= _FEWEST_ROWS and len(np.unique(known)) <= _MOST_STATES
