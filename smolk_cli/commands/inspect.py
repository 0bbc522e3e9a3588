from pathlib import Path
from typing import Annotated

import typer

from smolk_cli import options
from smolk_cli.output import show
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note


def command(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="Any file or folder that holds a recording.")],
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    plot: Annotated[Path | None, typer.Option("--plot", help="Draw the signal as read into this .png file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Show how a recording is read, and why: its format, columns, clock, rate and gaps."""
    from smolk_cli.tables.inspection import inspection_rows
    from tinyml_smolk.recordings.inspecting import inspect_recording

    result = inspect_recording(recording, rate_hz=rate, column=column, invert=invert, plot=plot)
    show(result, as_json, str(recording), inspection_rows(result))
    for warning in result["warnings"]:
        note(f"warning: {warning}")
    if "error" in result:
        note(f"error: {result['error']}")
        raise typer.Exit(InputError.exit_code)
