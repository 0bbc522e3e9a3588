from pathlib import Path
from typing import Annotated

import typer

from smolk_cli.options import Column, Data, Filtered, Json, Labels, Rate
from smolk_cli.output import exit_on_failures, show


def command(
    data: Data = "synthetic",
    out: Annotated[Path, typer.Option("--out", help="Folder for the bundle and the report.")] = Path("smolk-demo"),
    rate: Rate = None,
    column: Column = None,
    labels: Labels = None,
    filtered: Filtered = None,
    as_json: Json = False,
) -> None:
    """Export ppg-live, check it, run it live on the virtual board and write a report."""
    from device_bench.demo import demo
    from smolk_cli.tables.board import demo_rows

    result = demo(data, out, rate_hz=rate, column=column, labels=labels, filtered=filtered)
    show(result, as_json, f"{result['model']} in int8 on the virtual board", demo_rows(result))
    exit_on_failures(result["failures"])
