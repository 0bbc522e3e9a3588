"""Progress on stderr, so that stdout stays free for results."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from rich import progress
from rich.console import Console
from rich.markup import escape

Item = TypeVar("Item")

stderr = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Iterate with a bar on a terminal, and silently elsewhere."""
    if stderr.is_terminal:
        items = progress.track(items, escape(description), total=total, console=stderr, transient=True)
    yield from items


@contextlib.contextmanager
def progress_bar(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Shows a bar on a terminal, for work in uneven steps. The function that it gives takes the amount done."""
    if not stderr.is_terminal:
        yield lambda done: None
        return
    with progress.Progress(console=stderr, transient=True) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda done: bar.update(task, completed=done)


def note(message: str) -> None:
    """Tell the user which step is running or which choice was made."""
    stderr.print(message)
