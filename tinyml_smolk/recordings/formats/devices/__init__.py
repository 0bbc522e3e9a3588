"""Reads the formats of named devices. Each reader recognises its own files, and leaves all others alone."""

from collections.abc import Callable, Sequence
from pathlib import Path

from tinyml_smolk.recordings.formats.devices import (
    apple_watch,
    biopac,
    brainflow,
    emotibit,
    empatica,
    opensignals,
    polar,
    shimmer,
    stream_file,
)
from tinyml_smolk.recordings.source import Source

# Formats with a header or rows of their own. Each gets the file's first lines, and returns None for another's file.
READERS: tuple[Callable[[Path, Sequence[str]], Source | None], ...] = (
    stream_file.read,
    opensignals.read,
    biopac.read,
    shimmer.read,
    apple_watch.read,
    emotibit.read_packets,
    empatica.read,
    brainflow.read,
)
# Formats that are plain tables or JSON, and are known by their columns. Each adds what those mean.
DESCRIBERS: tuple[Callable[[Source], None], ...] = (emotibit.describe, polar.describe)
