from pathlib import Path
from typing import Annotated

import typer

from smolk_cli.options import BundlePath, Column, Data, Filtered, Invert, Json, Labels, Rate
from smolk_cli.output import exit_on_failures, show


def command(
    bundle: BundlePath,
    data: Data,
    expect: Annotated[
        Path | None,
        typer.Option("--expect", metavar="OUT.npy", help="Your own outputs for these raw windows, one row each."),
    ] = None,
    windows: Annotated[int | None, typer.Option("--windows", min=1, help="Use this many, evenly spread.")] = None,
    tolerance: Annotated[float | None, typer.Option("--tolerance", help="Fail past this largest error.")] = None,
    min_agreement: Annotated[
        float | None, typer.Option("--min-agreement", help="Fail under this share; 0.98 if unset, 0.95 after --fast.")
    ] = None,
    quality: Annotated[bool, typer.Option("--quality", help="Relate disagreement to each window's pSQI.")] = False,
    rate: Rate = None,
    column: Column = None,
    labels: Labels = None,
    invert: Invert = False,
    filtered: Filtered = None,
    as_json: Json = False,
) -> None:
    """Compare the original model, ONNX Runtime and TFLite Micro on this computer."""
    from exporters.checks.parity import check_parity
    from smolk_cli.tables.parity import parity_rows

    result = check_parity(
        bundle,
        data,
        expect=expect,
        windows=windows,
        tolerance=tolerance,
        min_agreement=min_agreement,
        quality=quality,
        rate_hz=rate,
        column=column,
        labels=labels,
        invert=invert,
        filtered=filtered,
    )
    show(result, as_json, f"{result['model']} in {result['precision']} against ONNX Runtime", parity_rows(result))
    exit_on_failures(result["failures"])
