"""HTML pages that need no other file."""

import base64
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np

from device_bench.reports.plots import plates
from device_bench.reports.wording import bench_title, summary_rows
from device_bench.results import BenchResult
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.figures import STYLE, Plate, render
from tinyml_smolk.files import write_atomically
from tinyml_smolk.spec import SignalSpec


def write_report(
    path: Path,
    result: BenchResult,
    spec: SignalSpec,
    data: Windows,
    on_board: np.ndarray,
    reference: np.ndarray,
    opening_plates: Sequence[Plate] = (),
) -> None:
    write_page(
        path,
        lambda: [*opening_plates, *plates(result, spec, data, on_board, reference)],
        title=bench_title(result),
        result=result,
        table=None,
        rows=summary_rows(result),
        origin=("bench", result["model_hash"]),
    )


def write_page(path: Path, draw: Callable[[], Sequence[Plate]], **content: Any) -> None:
    """`draw` is called while the figures' style is in force. `content` fills the template."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's name in another script
        figures = [(plate, base64.b64encode(render(plate.figure, "svg")).decode()) for plate in draw()]
    source = Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = template.render(figures=figures, **content)
    write_atomically(path, page.encode(errors="replace"))
