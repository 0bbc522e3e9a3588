"""The record that every explanation figure is handed over in, and the look they share."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from tinyml_smolk.errors import InputError
from tinyml_smolk.files import write_atomically

WIDTH_INCHES = 7.0  # a printed page's text width, so that font sizes are true on paper
# Blue and vermilion stay apart in greyscale and for colour-blind readers.
NEGATIVE, POSITIVE, SIGNAL = "#0072b2", "#d55e00", "#222222"
# In force while figures are drawn and saved. Without mathtext, a `$` in a user's name stays text.
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,
    "svg.hashsalt": "smolk",
}

# Without dates, the same figure always gives the same bytes.
_METADATA_BY_FORMAT: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_DOTS_PER_INCH = 200


@dataclass(frozen=True)
class Plate:
    """A figure with its words."""

    name: str  # the stem of its files: lower-case letters, digits and hyphens, never a user's text
    title: str
    caption: str
    figure: Figure


def new_figure(height_inches: float) -> Figure:
    return Figure(figsize=(WIDTH_INCHES, height_inches), layout="constrained")


def render(figure: Figure, file_format: str) -> bytes:
    content = io.BytesIO()
    with rc_context(STYLE):
        figure.savefig(content, format=file_format, dpi=_DOTS_PER_INCH, metadata=_METADATA_BY_FORMAT[file_format])
    return content.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    if (suffix := path.suffix.lower().lstrip(".")) not in _METADATA_BY_FORMAT:
        raise InputError(f"A figure cannot be saved as {path}.", "End the name with .png, .svg or .pdf.")
    write_atomically(path, render(figure, suffix))
