from pathlib import Path
from typing import Annotated, Literal

import typer

from smolk_cli import options, signal_options
from smolk_cli.output import exit_on_failures, show


def command(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="Anything that `smolk export` takes.")],
    data: options.Data,
    report: Annotated[Path | None, typer.Option("--report", help="Write the table and its plot to this .html.")] = None,
    calibrate: Annotated[
        str | None,
        typer.Option("--calibrate", help="Other data to calibrate on; if unset, a third of DATA, which is not scored."),
    ] = None,
    windows: Annotated[int | None, typer.Option("--windows", min=1, help="Score this many; 100 if unset.")] = None,
    out: Annotated[Path | None, typer.Option("--out", help="Keep the bundles in this folder.")] = None,
    compiler: Annotated[Literal["clang", "gcc"], typer.Option("--compiler", help="For the virtual board.")] = "clang",
    ram_kb: Annotated[float | None, typer.Option("--ram-kb", help="Tile until the arena is this small.")] = None,
    fallback: options.Fallback = True,
    rate: Annotated[
        float | None, typer.Option("--rate", help="The model's samples a second, or if it knows those the recording's.")
    ] = None,
    data_rate: Annotated[
        float | None, typer.Option("--data-rate", help="The recording's samples a second, if it does not say.")
    ] = None,
    column: options.Column = None,
    labels: options.Labels = None,
    invert: options.Invert = False,
    filtered: options.Filtered = None,
    window: signal_options.Window = None,
    time_axis: signal_options.TimeAxis = None,
    tensor: signal_options.Tensor = False,
    output: signal_options.Output = None,
    task: signal_options.Task = None,
    returns: signal_options.Returns = None,
    band: signal_options.Band = None,
    filter_order: signal_options.FilterOrder = None,
    normalisation: signal_options.Normalisation = None,
    mean: signal_options.Mean = None,
    std: signal_options.Std = None,
    settling: signal_options.Settling = None,
    smoothing: signal_options.Smoothing = None,
    threshold: signal_options.Threshold = None,
    channels: signal_options.Channels = None,
    classes: signal_options.Classes = None,
    as_json: options.Json = False,
) -> None:
    """Set int8, int16, float16 and float32 side by side, with and without --fast: accuracy, latency, RAM and flash."""
    from device_bench.compare import compare
    from device_bench.reports.comparison_wording import comparison_facts, comparison_table, comparison_title, remarks

    signal = signal_options.given(locals())
    result = compare(
        model,
        data,
        calibrate=calibrate,
        windows=windows,
        report=report,
        out=out,
        compiler=compiler,
        ram_kb=ram_kb,
        fallback=fallback,
        data_rate_hz=data_rate,
        column=column,
        labels=labels,
        invert=invert,
        filtered=filtered,
        **signal,
    )
    rows = remarks(result) + comparison_facts(result)
    rows += [(label, str(path)) for label, path in (("bundles", out), ("report", report)) if path]
    show(result, as_json, comparison_title(result), rows, comparison_table(result))
    exit_on_failures(result["failures"])
