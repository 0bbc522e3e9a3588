from pathlib import Path
from typing import Annotated, Literal

import typer

from smolk_cli import options
from smolk_cli.output import exit_on_failures, show

Port = Annotated[
    str | None, typer.Option("--port", help="A serial port or `virtual`. Default: the Nano, if one is attached.")
]
Elf = Annotated[Path | None, typer.Option("--elf", help="Run this firmware on the virtual board.")]
Compiler = Annotated[
    Literal["clang", "gcc"], typer.Option("--compiler", help="For the virtual board; gcc is arm-none-eabi-gcc.")
]


def command(
    bundle: options.BundlePath,
    data: options.Data,
    port: Port = None,
    elf: Elf = None,
    compiler: Compiler = "clang",
    windows: Annotated[
        int | None, typer.Option("--windows", min=1, help="How many windows, evenly spread. Default: at most 100.")
    ] = None,
    report: Annotated[Path | None, typer.Option("--report", help="Write an HTML page with plots.")] = None,
    rate: options.Rate = None,
    column: options.Column = None,
    labels: options.Labels = None,
    invert: options.Invert = False,
    filtered: options.Filtered = None,
    max_latency_ms: Annotated[
        float | None, typer.Option("--max-latency-ms", help="Exit with 1 if the median latency is higher.")
    ] = None,
    max_ram_kb: Annotated[
        float | None, typer.Option("--max-ram-kb", help="Exit with 1 if the model needs more RAM (1 KB is 1,024 B).")
    ] = None,
    max_dice_drop: Annotated[
        float | None,
        typer.Option("--max-dice-drop", help="Exit with 1 if DICE (or a classifier's F1) falls by more than this."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Measure speed, memory and accuracy on a board, against ONNX Runtime."""
    from device_bench.bench import bench
    from device_bench.reports.wording import bench_title
    from smolk_cli.tables.board import bench_rows

    result = bench(
        bundle,
        data,
        port=port,
        elf=elf,
        compiler=compiler,
        windows=windows,
        report=report,
        rate_hz=rate,
        column=column,
        labels=labels,
        invert=invert,
        filtered=filtered,
        max_latency_ms=max_latency_ms,
        max_ram_kb=max_ram_kb,
        max_dice_drop=max_dice_drop,
    )
    rows = bench_rows(result)
    if report:
        rows.append(("report", str(report)))
    show(result, as_json, bench_title(result), rows)
    exit_on_failures(result["failures"])
