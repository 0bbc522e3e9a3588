from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from smolk_cli.options import DATA_HELP, Column, Json, Labels, ModelName
from smolk_cli.output import show
from tinyml_smolk.tasks import TaskName


def _signal(name: str, text: str) -> Any:
    return typer.Option(name, help=text, rich_help_panel="The signal, where the model does not say")


def _names(text: str | None) -> tuple[str, ...] | None:
    return None if text is None else tuple(name.strip() for name in text.split(","))


def command(
    model: ModelName,
    out: Annotated[Path, typer.Option("--out", help="The bundle folder to write.")],
    precision: Annotated[Literal["int8", "float16", "float32"], typer.Option("--precision")] = "int8",
    fast: Annotated[bool, typer.Option("--fast", help="Skip samples of a band-limited signal.")] = False,
    calibrate: Annotated[str | None, typer.Option("--calibrate", help=DATA_HELP)] = None,
    calibrate_rate: Annotated[
        float | None, typer.Option("--calibrate-rate", help="The calibration recording's rate, if it does not say.")
    ] = None,
    column: Column = None,
    labels: Labels = None,
    ram_kb: Annotated[float | None, typer.Option("--ram-kb", help="Tile until the arena is this small.")] = None,
    rate: Annotated[float | None, _signal("--rate", "The model's samples a second.")] = None,
    window: Annotated[int | None, _signal("--window", "Samples in a window.")] = None,
    task: Annotated[TaskName | None, _signal("--task", "What the output means.")] = None,
    band: Annotated[tuple[float, float] | None, _signal("--filter", "Band-pass edges in Hz: LOW HIGH.")] = None,
    filter_order: Annotated[int | None, _signal("--filter-order", "Of the Butterworth band-pass; 2 if unset.")] = None,
    normalisation: Annotated[
        Literal["zscore", "running", "none"] | None,
        _signal("--normalisation", "zscore (if unset) is for each window; running is causal and outlier-proof."),
    ] = None,
    settling: Annotated[
        bool | None, _signal("--settling/--no-settling", "PPG: keep out start-up, an arriving finger and jolts.")
    ] = None,
    smoothing: Annotated[int | None, _signal("--smoothing", "Samples to smooth a mask over; 0 is none.")] = None,
    threshold: Annotated[list[float] | None, _signal("--threshold", "One, or one for each label.")] = None,
    channels: Annotated[str | None, _signal("--channels", "Channel names, with commas between.")] = None,
    classes: Annotated[str | None, _signal("--classes", "Class names, with commas between.")] = None,
    as_json: Json = False,
) -> None:
    """Convert a model to a bundle: ONNX, TFLite and an Arduino sketch."""
    from exporters.export import export_model
    from exporters.results import export_summary
    from smolk_cli.tables.export import export_rows

    signal: dict[str, Any] = {
        "rate_hz": rate,
        "window": window,
        "task": task,
        "band_hz": band,
        "filter_order": filter_order,
        "normalisation": normalisation,
        "settling": settling,
        "smoothing": smoothing,
        "thresholds": threshold or None,
        "channels": _names(channels),
        "classes": _names(classes),
    }
    given = {field: value for field, value in signal.items() if value is not None}
    reading = {"rate_hz": calibrate_rate, "column": column, "labels": labels}
    bundle = export_model(model, out, precision, fast, calibrate, ram_kb=ram_kb, reading=reading, **given)
    show(export_summary(bundle), as_json, f"{bundle.manifest.name} in {precision}: {out}", export_rows(bundle))
