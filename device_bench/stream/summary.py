"""A finished stream as the figures that `smolk stream` reports."""

import collections
import statistics
import warnings
from typing import Any

import numpy as np

from device_bench.results import StreamedWindow
from device_bench.stream import readings
from device_bench.stream.reference import Match
from device_bench.stream.timeline import NO_PREDICTION, Timeline
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.inference.masks import mask_names
from tinyml_smolk.signal import sliding

POOR_AGREEMENT = 0.95
SHARES = {"artifact": sliding.ARTIFACT, "clean": sliding.CLEAN, "no_signal": sliding.NO_SIGNAL}


def summarise(timeline: Timeline, match: Match) -> dict[str, Any]:
    delay = timeline.longest_delay
    _warn_of_weak_results(timeline, match.agreement)
    return {
        "rate_hz": timeline.rate_hz,
        "seconds": len(timeline) / timeline.rate_hz,
        "samples": len(timeline) - timeline.lost,
        "samples_lost": timeline.lost,
        **(_mask_shares(timeline) if timeline.spec.kind.marks_artifacts else _results(timeline)),
        "windows": len(timeline.predictions),
        "first_verdict_s": _since_first_usable(timeline, timeline.first_prediction_row),
        "max_verdict_delay_s": None if delay is None else delay / timeline.rate_hz,
        **match._asdict(),
        **_heart_rate(timeline),
        **_work(timeline),
    }


def _mask_shares(timeline: Timeline) -> dict[str, Any]:
    masks = timeline.rows()["mask"]
    labelled = masks[masks != NO_PREDICTION]
    shares = {
        f"{name}_fraction": float(np.mean(labelled == v)) if len(labelled) else None for name, v in SHARES.items()
    }
    names = mask_names(timeline.spec) if len(labelled) else ()
    named = {name: float(np.mean(labelled == label)) for label, name in enumerate(names)}
    return {"samples_judged": len(labelled), **shares, "label_fractions": named, "mean_values": {}, "results": []}


def _results(timeline: Timeline) -> dict[str, Any]:
    spec, labels, values = timeline.spec, timeline.rows()["label"], timeline.values()
    labelled, has_values = labels != readings.WAITING, labels >= readings.NO_LABEL
    pairs = zip(labels[labelled].tolist(), values[labelled], strict=True)
    texts = collections.Counter(readings.label_text(label, row, spec) for label, row in pairs)
    means = zip(spec.classes, values[has_values].mean(0, float).tolist(), strict=True) if has_values.any() else ()
    return {
        "samples_judged": texts.total(),
        **{f"{name}_fraction": None for name in SHARES},
        "no_signal_fraction": float(np.mean(labels[labelled] == readings.NO_SIGNAL)) if texts else None,
        "label_fractions": {text: count / texts.total() for text, count in texts.most_common() if text},
        "mean_values": dict(means),
        "results": [] if spec.kind.per_sample else _windows(timeline),
    }


def _windows(timeline: Timeline) -> list[StreamedWindow]:
    spec, windows = timeline.spec, list[StreamedWindow]()
    for window, (piece, *_) in sorted(timeline.predictions.items()):
        label, values = int(piece.mask[0]), piece.values[0]
        end, readable = window.run_start / timeline.rate_hz + window.end / spec.rate_hz, label != readings.UNREADABLE
        windows.append(
            {
                "start": round(end - sliding.span(spec) / spec.rate_hz, 3),
                "end": round(end, 3),
                "readable": readable,
                "labels": readings.classes_that_apply(label, values, spec),
                "values": dict(zip(spec.classes, values.tolist(), strict=True)) if readable else {},
            }
        )
    return windows


def _since_first_usable(timeline: Timeline, row: int | None) -> float | None:
    return None if row is None else (row - timeline.first_usable_row()) / timeline.rate_hz


def _heart_rate(timeline: Timeline) -> dict[str, Any]:
    rates = timeline.heart_rates
    return {
        "heart_rate_bpm": round(statistics.median(rates.values()), 1) if rates else None,
        "first_heart_rate_s": _since_first_usable(timeline, timeline.first_heart_rate_row),
        "heart_rate": [[row / timeline.rate_hz, round(bpm, 1)] for row, bpm in sorted(rates.items())],
    }


def _work(timeline: Timeline) -> dict[str, int | None]:
    """Null from firmware that speaks protocol 1, and if there was no signal to work on."""
    samples, cycles, waits = map(sum, zip((0, 0, 0), *timeline.work.values(), strict=True))
    return {
        "cycles_per_second": round(cycles * timeline.rate_hz / samples) if samples else None,
        "wait_cycles_per_second": round(waits * timeline.rate_hz / samples) if samples else None,
    }


def _warn_of_weak_results(timeline: Timeline, agreement: float | None) -> None:
    if not timeline.predictions:
        message = (
            f"Nothing was labelled: the first prediction needs {timeline.lead_in_seconds:.0f} s of unbroken signal."
        )
        warnings.warn(message, SmolkWarning, stacklevel=4)
    elif agreement is not None and agreement < POOR_AGREEMENT:
        message = f"Only {agreement:.1%} of the predictions equal ONNX Runtime's."
        warnings.warn(f"{message} Export with --calibrate on such a recording.", SmolkWarning, stacklevel=4)
