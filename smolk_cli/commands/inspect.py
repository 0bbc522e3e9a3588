from pathlib import Path
from typing import Annotated, Any

import typer

from smolk_cli import options
from smolk_cli.output import show
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note


def command(
    recording: Annotated[
        str, typer.Argument(metavar="RECORDING|MODEL", help="A recording, or any model that export takes, or a bundle.")
    ],
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    plot: Annotated[Path | None, typer.Option("--plot", help="Draw the signal as read into this .png file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Show how a recording or a model is read and why, and for a model the export command to run."""
    from exporters.inspecting import inspect
    from smolk_cli.tables.inspection import inspection_rows, model_rows

    result: Any = inspect(recording, rate_hz=rate, column=column, invert=invert, plot=plot)
    show(result, as_json, recording, model_rows(result) if "operators" in result else inspection_rows(result))
    if result.get("command") and not as_json:
        print(f"\nTo export it:\n{result['command']}")  # outside the table, so that it can be copied whole
    for warning in result["warnings"]:
        note(f"warning: {warning}")
    if "error" in result:
        note(f"error: {result['error']}")
        raise typer.Exit(InputError.exit_code)
