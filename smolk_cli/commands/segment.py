import statistics
from pathlib import Path
from typing import Annotated

import typer

from smolk_cli import options
from smolk_cli.output import show

_SHOWN_SPANS = 8


def command(
    model: options.ModelOrBundle,
    recording: options.RecordingPath,
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    out: Annotated[Path | None, typer.Option("--out", help="Write start_s,end_s,label rows to this CSV file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Mark a recording as clean, artifact or no signal and give its heart rate, as the live board would."""
    from exporters.running import segment_recording

    found = segment_recording(model, recording, rate_hz=rate, column=column, invert=invert, out=out)
    result, (unmarked, marked, _) = found.to_dict(), found.names
    rows = [
        ("signal", f"{result['column']}, {result['rate_hz']:g} Hz, {result['seconds']:,.1f} s"),
        (unmarked, f"{result['clean_fraction']:.1%}"),
        (marked, f"{result['artifact_fraction']:.1%}{_listed(result['segments'])}"),
        ("no signal", f"{result['no_signal_fraction']:.1%}{_listed(result['no_signal'])}"),
        ("heart rate", _heart_rate([bpm for _, bpm in result["heart_rate"]], result["seconds"])),
        ("clean beats", f"{len(result['beats']):,}"),
        *(("hint", hint) for hint in result["hints"]),
    ]
    if out:
        rows.append(("written to", str(out)))
    show(result, as_json, f"{result['model']} on {recording}", rows)


def _heart_rate(rates: list[float], seconds: float) -> str:
    if not rates:
        return "not known: it needs about 5 s of clean pulse"
    spread = f"{min(rates):.0f} to {max(rates):.0f}"
    return f"median {statistics.median(rates):.0f} bpm ({spread}), known for {len(rates):,} of {seconds:,.0f} s"


def _listed(spans: list[list[float]]) -> str:
    shown = ", ".join(f"{start:.2f}-{end:.2f}" for start, end in spans[:_SHOWN_SPANS])
    more = f" and {len(spans) - _SHOWN_SPANS:,} more (--out lists all)" if len(spans) > _SHOWN_SPANS else ""
    return f" at {shown} s{more}" if spans else ""
