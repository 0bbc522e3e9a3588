"""Results on stdout: a table for people, or one JSON object for programs."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.table import Column, Table

from tinyml_smolk.progress import note


def show(
    result: Mapping[str, Any],
    as_json: bool,
    title: str,
    rows: Iterable[tuple[str, str]],
    grid: Sequence[Sequence[str]] = (),
) -> None:
    """Print `result` as JSON, or else `title`, any `grid` of headings and cells, and `rows` of label and value."""
    if as_json:
        print(json.dumps(_plain(result), allow_nan=False))
        return
    table = Table(box=None, show_header=False)
    table.add_column(style="cyan")
    table.add_column(overflow="fold")
    for label, value in rows:
        table.add_row(label, value)
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(title, style="bold", soft_wrap=True)
    if grid:
        columns = [Column(heading.replace(" ", "\n", 1), justify="right") for heading in grid[0][1:]]
        figures = Table(Column(style="cyan", no_wrap=True), *columns, box=None)
        for cells in grid[1:]:
            figures.add_row(*cells)
        console.print(figures, "")
    console.print(table)


def exit_on_failures(failures: Sequence[str]) -> None:
    """After a result is shown, name each failed check and exit with 1."""
    for failure in failures:
        note(f"failed: {failure}")
    if failures:
        raise typer.Exit(1)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
