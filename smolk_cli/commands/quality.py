from pathlib import Path
from typing import Annotated

import typer

from smolk_cli import options
from smolk_cli.output import show

_SHOWN_WINDOWS = 12


def command(
    recording: options.RecordingPath,
    task: Annotated[
        str, typer.Option("--task", help="r-peaks, or a model: a bundled name, checkpoint, .onnx file or bundle.")
    ],
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    only_class: Annotated[str | None, typer.Option("--class", help="Score a classifier on this class alone.")] = None,
    global_snr: Annotated[float, typer.Option(help="The least SNR over a window, in dB.")] = 25.0,
    local_snr: Annotated[float, typer.Option(help="The least SNR at each sample, in dB.")] = 10.0,
    population: Annotated[int, typer.Option(min=3, max=1000, help="Noise bands tried in each iteration.")] = 5,
    iterations: Annotated[int, typer.Option(min=1, help="Iterations of the search.")] = 2,
    seed: options.Seed = 0,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes; by default as many as pay off.")] = None,
    out: Annotated[Path | None, typer.Option("--out", help="Write start_s,end_s,psqi rows to this CSV file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Score each window from 0 to 1 by how well a task's result survives faint noise (pSQI)."""
    from exporters.running import score_quality
    from tinyml_smolk.quality import Search

    result = score_quality(
        recording,
        task,
        Search(global_snr, local_snr, population, iterations, seed),
        only_class=only_class,
        rate_hz=rate,
        column=column,
        invert=invert,
        workers=workers,
        out=out,
    ).to_dict()
    windows = result["windows"]
    rows = [
        ("signal", f"{result['column']}, {result['rate_hz']:g} Hz, {result['seconds']:,.1f} s"),
        ("metric", result["metric"]),
        ("pSQI", f"mean {result['mean']:.3f}, lowest {result['minimum']:.3f}, over {len(windows):,} windows"),
        ("not scored", f"{result['unscored_seconds']:,.1f} s"),
    ]
    if len(windows) > _SHOWN_WINDOWS:
        rows.append(("lowest windows", "(--out or --json lists all)"))
        windows = sorted(windows, key=lambda window: window["psqi"])[:_SHOWN_WINDOWS]
    rows += [(f"{window['start_s']:.1f}-{window['end_s']:.1f} s", f"{window['psqi']:.3f}") for window in windows]
    if out:
        rows.append(("written to", str(out)))
    show(result, as_json, f"Quality of {recording} for {result['task']}", rows)
