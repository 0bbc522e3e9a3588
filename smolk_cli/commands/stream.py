from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from smolk_cli import options
from smolk_cli.commands.bench import Compiler, Elf, Port
from smolk_cli.output import show


def command(
    bundle: options.BundlePath,
    port: Port = None,
    replay: Annotated[
        Path | None, typer.Option("--replay", metavar="RECORDING", help="Feed this to the virtual board's sensor.")
    ] = None,
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    seconds: Annotated[float | None, typer.Option("--seconds", help="Stop after this long, not at Ctrl-C.")] = None,
    out: Annotated[Path | None, typer.Option("--out", help="Record samples and predictions to this CSV file.")] = None,
    real_time: Annotated[bool, typer.Option("--real-time", help="Replay no faster than life.")] = False,
    elf: Elf = None,
    compiler: Compiler = "clang",
    as_json: options.Json = False,
) -> None:
    """Show and record the model's live results from the board's sensor."""
    from device_bench.stream import stream
    from smolk_cli.live_view import live_view

    result = stream(
        bundle,
        port=port,
        replay=replay,
        rate_hz=rate,
        column=column,
        invert=invert,
        seconds=seconds,
        out=out,
        real_time=real_time,
        elf=elf,
        compiler=compiler,
        view=live_view,
    )
    board = "the virtual board" if result["estimated"] else result["board"]
    show(result, as_json, f"{result['model']} ({result['engine']} engine) on {board}", _rows(result))


def _rows(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    from smolk_cli.tables.board import live_rows
    from smolk_cli.tables.stream import result_rows
    from tinyml_smolk.tasks import TASKS

    reconnects = f", {result['reconnects']} reconnections" if result["reconnects"] else ""
    rows = [
        ("signal", f"{result['source']} ({result['sensor']}), {result['seconds']:,.1f} s at {result['rate_hz']} Hz"),
        ("samples", f"{result['samples']:,} received, {result['samples_lost']:,} lost{reconnects}"),
    ]
    is_mask = TASKS[result["task"]].marks_artifacts
    tracks_rate = TASKS[result["task"]].tracks_rate
    if tracks_rate:
        rows.append(("rate known", f"for {len(result['heart_rate']):,} of {result['windows']:,} s"))
    elif not is_mask:
        rows += result_rows(result)
    elif result["samples_judged"]:
        shares = ", ".join(f"{share:.1%} {name}" for name, share in result["label_fractions"].items())
        rows.append(("predictions", f"{shares} (of {result['samples_judged']:,} samples)"))
    rows += [row for row in live_rows(result) if is_mask or tracks_rate or row[0] != "heart rate"]
    if result["agreement"] is not None:
        rows.append(("agreement", f"{result['agreement']:.2%} of the predictions equal ONNX Runtime's"))
    if result["rms_error"] is not None:
        rows.append(("RMS error", f"{result['rms_error']:.3g} from ONNX Runtime"))
    if result["out"]:
        rows.append(("written to", result["out"]))
    return rows
