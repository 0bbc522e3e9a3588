from pathlib import Path
from typing import Annotated

import typer

from smolk_cli import options, signal_options
from smolk_cli.output import show


def command(
    model: options.ModelOrBundle,
    recording: options.RecordingPath,
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    hop: signal_options.Hop = None,
    out: Annotated[Path | None, typer.Option("--out", help="Write every result to this CSV file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Run a model of any task over a recording: values, a signal, classes or a mask."""
    from exporters.running import predict_recording
    from smolk_cli.tables.prediction import prediction_rows

    result = predict_recording(model, recording, rate_hz=rate, column=column, invert=invert, out=out, hop=hop)
    rows = prediction_rows(result)
    if out:
        rows.append(("written to", str(out)))
    show(result.to_dict() if as_json else {}, as_json, f"{result.model} on {recording}", rows)
