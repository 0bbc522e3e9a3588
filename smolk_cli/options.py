"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

DATA_HELP = "A folder of windows or WFDB records, a .npy file, a recording, `synthetic`, `random` or a public set."

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
ModelOrBundle = Annotated[
    str, typer.Argument(metavar="MODEL", help="A bundle, its model.onnx, a checkpoint or a bundled name.")
]
BundlePath = Annotated[Path, typer.Argument(metavar="BUNDLE", help="A folder written by `smolk export`.")]
RecordingPath = Annotated[Path, typer.Argument(metavar="RECORDING", help="A table, log, array, WFDB or EDF file.")]
Data = Annotated[str, typer.Option("--data", help=DATA_HELP)]
Rate = Annotated[float | None, typer.Option("--rate", help="The recording's samples a second, if it does not say.")]
Column = Annotated[str | None, typer.Option("--column", help="The recording's column, by name or number from 1.")]
Labels = Annotated[
    str | None,
    typer.Option("--labels", help="A recording's label columns or file of start,end rows; for windows, a .npy."),
]
Invert = Annotated[bool, typer.Option("--invert", help="Flip the signal, for sensors whose pulses point down.")]
Filtered = Annotated[
    bool | None,
    typer.Option(
        "--filtered/--unfiltered",
        help="Whether a folder of PPG windows has been band-passed; told from its spectrum if left out.",
    ),
]
Fallback = Annotated[
    bool, typer.Option("--fallback/--no-fallback", help="Let layers that int8 harms run in int16, or else in float.")
]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Seed for every random choice.")]
