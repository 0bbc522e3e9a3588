from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from smolk_cli import signal_options as signal
from smolk_cli.options import DATA_HELP, Column, Fallback, Json, Labels
from smolk_cli.output import show


def _library(name: str, text: str) -> Any:
    return typer.Option(name, help=text, rich_help_panel="The library and the sketch")


def command(
    model: Annotated[
        str,
        typer.Argument(metavar="MODEL", help="A bundled name, checkpoint, ONNX, Keras, TFLite, C array or SavedModel."),
    ],
    out: Annotated[Path, typer.Option("--out", help="The bundle folder to write.")],
    precision: Annotated[Literal["int8", "int16", "float16", "float32"], typer.Option("--precision")] = "int8",
    fast: Annotated[bool, typer.Option("--fast", help="Skip samples of a band-limited signal.")] = False,
    calibrate: Annotated[str | None, typer.Option("--calibrate", help=DATA_HELP)] = None,
    calibrate_rate: Annotated[
        float | None, typer.Option("--calibrate-rate", help="The calibration recording's rate, if it does not say.")
    ] = None,
    column: Column = None,
    labels: Labels = None,
    ram_kb: Annotated[float | None, typer.Option("--ram-kb", help="Tile until the arena is this small.")] = None,
    fallback: Fallback = True,
    hop: signal.Hop = None,
    name: Annotated[str | None, _library("--name", "The prefix of its symbols. Default: the model's name.")] = None,
    sensor: Annotated[
        str | None, _library("--sensor", "max30102, analog, imu or max30102+imu. Default: what fits.")
    ] = None,
    sensor_rate: Annotated[float | None, _library("--sensor-rate", "Your sensor's samples a second.")] = None,
    rate: signal.Rate = None,
    window: signal.Window = None,
    time_axis: signal.TimeAxis = None,
    tensor: signal.Tensor = False,
    output: signal.Output = None,
    task: signal.Task = None,
    returns: signal.Returns = None,
    band: signal.Band = None,
    filter_order: signal.FilterOrder = None,
    normalisation: signal.Normalisation = None,
    mean: signal.Mean = None,
    std: signal.Std = None,
    settling: signal.Settling = None,
    needs_heartbeat: signal.NeedsHeartbeat = None,
    smoothing: signal.Smoothing = None,
    threshold: signal.Threshold = None,
    channels: signal.Channels = None,
    classes: signal.Classes = None,
    as_json: Json = False,
) -> None:
    """Convert a model to a bundle: ONNX, TFLite, a C library and an Arduino sketch."""
    from exporters.export import export_model
    from exporters.results import export_summary
    from smolk_cli.tables.export import export_rows

    given: dict[str, Any] = signal.given(locals())
    given |= {"fallback": fallback, "name": name, "sensor": sensor, "sensor_hz": sensor_rate}
    reading = {"rate_hz": calibrate_rate, "column": column, "labels": labels}
    bundle = export_model(model, out, precision, fast, calibrate, ram_kb=ram_kb, reading=reading, **given)
    show(export_summary(bundle), as_json, f"{bundle.manifest.name} in {precision}: {out}", export_rows(bundle))
