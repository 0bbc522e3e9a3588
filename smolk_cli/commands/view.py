from pathlib import Path
from typing import Annotated

import typer

from smolk_cli import options
from smolk_cli.commands.bench import Port
from smolk_cli.output import show


def command(
    recording: Annotated[
        Path | None,
        typer.Argument(metavar="[RECORDING]", help="The file to show. With --bundle, the virtual board replays it."),
    ] = None,
    model: Annotated[
        str | None, typer.Option("--model", help="Any model or bundle; --bundle's, or else ppg-live, if left out.")
    ] = None,
    labels: Annotated[
        Path | None, typer.Option("--labels", help="The label file to read and save; NAME.labels.csv if left out.")
    ] = None,
    bundle: Annotated[
        Path | None, typer.Option("--bundle", help="Show and record the live stream of a board that runs this.")
    ] = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the page's address.")] = False,
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    port: Port = None,
    out: Annotated[
        Path | None, typer.Option("--out", help="With --bundle: the new file to record to; else named by the time.")
    ] = None,
    http_port: Annotated[
        int, typer.Option("--http-port", min=0, max=65535, help="The page's port; 0 is any free one.")
    ] = 0,
    as_json: options.Json = False,
) -> None:
    """Look at a recording or a live stream in your browser, and label it. Nothing leaves this computer."""
    from device_bench.view import view

    result = view(
        recording,
        model=model,
        labels=labels,
        bundle=bundle,
        browser=not no_browser,
        rate_hz=rate,
        column=column,
        invert=invert,
        port=port,
        out=out,
        http_port=http_port,
    )
    rows = [("labels", f"{result['labelled_seconds']:,.1f} s in {result['labels']}" if result["labels"] else "none")]
    if (dice := result["scores"].get("dice")) is not None:
        rows.append(("DICE", f"{dice:.3f}"))
    show(result, as_json, f"{result['model']} on {result['recording']}", rows)
    if result["command"] and not as_json:
        print(f"Next: {result['command']}")  # outside the table, which would fold it
