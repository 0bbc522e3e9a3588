from smolk_cli import options
from smolk_cli.output import show

_SHOWN_WINDOWS = 12


def command(
    model: options.ModelOrBundle,
    recording: options.RecordingPath,
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    as_json: options.Json = False,
) -> None:
    """Classify an ECG recording, as a whole and window by window. For research, not for diagnosis."""
    from exporters.running import classify_recording
    from smolk_cli.tables.prediction import prediction_text

    found = classify_recording(model, recording, rate_hz=rate, column=column, invert=invert)
    result = found.to_dict()
    windows = result["windows"] if len(result["windows"]) > 1 else []
    rows = [
        ("signal", f"{', '.join(result['channels'])}; {result['rate_hz']:g} Hz, {result['seconds']:,.1f} s"),
        ("prediction", prediction_text(result, found.doubt)),
        *(
            (f"{window['start']:.1f}-{window['end']:.1f} s", prediction_text(window))
            for window in windows[:_SHOWN_WINDOWS]
        ),
    ]
    if len(windows) > _SHOWN_WINDOWS:
        counts = {name: sum(name in window["labels"] for window in windows) for name in result["probabilities"]}
        counts["unreadable"] = sum(not window["readable"] for window in windows)
        counts["unsure"] = sum(window["readable"] and window["unsure"] for window in windows)
        tally = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        rows.append((f"all {len(windows):,} windows", f"{tally or 'none'} (--json lists each)"))
    show(result, as_json, f"{result['model']} on {recording}", rows)
