from pathlib import Path
from typing import Annotated

import typer

from smolk_cli import options
from smolk_cli.output import show


def command(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A checkpoint or a bundled name.")],
    out: Annotated[Path, typer.Option("--out", help="The folder for index.html and figures/.")],
    recording: Annotated[
        str | None,
        typer.Argument(metavar="[RECORDING]", help="A recording or a set of windows; synthetic if left out."),
    ] = None,
    window: Annotated[int, typer.Option("--window", min=1, help="Which of its windows to show in detail.")] = 1,
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    filtered: options.Filtered = None,
    as_json: options.Json = False,
) -> None:
    """Draw what a model has learned and why it decides as it does, on one HTML page."""
    from tinyml_smolk.explain.page import explain

    result = explain(
        model, out, recording, window=window, rate_hz=rate, column=column, invert=invert, filtered=filtered
    )
    rows = [
        ("signal", result["signal"]),
        ("page", str(result["page"])),
        ("figures", f"{len(result['figures'])}, as PNG and PDF in {out / 'figures'}"),
    ]
    show(result, as_json, f"{result['model']} explained", rows)
