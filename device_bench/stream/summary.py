"""A finished stream as the figures that `smolk stream` reports."""

import statistics
import warnings
from typing import Any

import numpy as np

from device_bench.stream.timeline import NO_VERDICT, Timeline
from tinyml_smolk import sliding
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.sensors import SENSOR_HZ

POOR_AGREEMENT = 0.95
SHARES = {"artifact": sliding.ARTIFACT, "clean": sliding.CLEAN, "no_signal": sliding.NO_SIGNAL}


def summarise(timeline: Timeline, agreement: float | None) -> dict[str, Any]:
    masks = timeline.rows()["mask"]
    judged, delay = masks[masks != NO_VERDICT], timeline.longest_delay
    _warn_of_weak_results(timeline, agreement)
    return {
        "rate_hz": SENSOR_HZ,
        "seconds": len(timeline) / SENSOR_HZ,
        "samples": len(timeline) - timeline.lost,
        "samples_lost": timeline.lost,
        "samples_judged": len(judged),
        **{f"{name}_fraction": float(np.mean(judged == v)) if len(judged) else None for name, v in SHARES.items()},
        "windows": len(timeline.verdicts),
        "first_verdict_s": _since_first_usable(timeline, timeline.first_verdict_row),
        "max_verdict_delay_s": None if delay is None else delay / SENSOR_HZ,
        "agreement": agreement,
        **_heart_rate(timeline),
        **_work(timeline),
    }


def _since_first_usable(timeline: Timeline, row: int | None) -> float | None:
    return None if row is None else (row - timeline.first_usable_row()) / SENSOR_HZ


def _heart_rate(timeline: Timeline) -> dict[str, Any]:
    rates = timeline.heart_rates
    return {
        "heart_rate_bpm": round(statistics.median(rates.values()), 1) if rates else None,
        "first_heart_rate_s": _since_first_usable(timeline, timeline.first_heart_rate_row),
        "heart_rate": [[row / SENSOR_HZ, round(bpm, 1)] for row, bpm in sorted(rates.items())],
    }


def _work(timeline: Timeline) -> dict[str, int | None]:
    """Null from firmware that speaks protocol 1, and if there was no signal to work on."""
    samples, cycles, waits = map(sum, zip((0, 0, 0), *timeline.work.values(), strict=True))
    return {
        "cycles_per_second": round(cycles * SENSOR_HZ / samples) if samples else None,
        "wait_cycles_per_second": round(waits * SENSOR_HZ / samples) if samples else None,
    }


def _warn_of_weak_results(timeline: Timeline, agreement: float | None) -> None:
    if not timeline.verdicts:
        message = f"Nothing was judged: the first verdict needs {timeline.lead_in_seconds:.0f} s of unbroken signal."
        warnings.warn(message, SmolkWarning, stacklevel=4)
    elif agreement is not None and agreement < POOR_AGREEMENT:
        message = (
            f"Only {agreement:.1%} of the verdicts equal ONNX Runtime's. Export with --calibrate on such a recording."
        )
        warnings.warn(message, SmolkWarning, stacklevel=4)
