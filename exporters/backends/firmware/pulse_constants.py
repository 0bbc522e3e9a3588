"""The numbers that make the firmware's signal path match Python's, as macros without their SM_ prefix."""

import math

from tinyml_smolk.signal import beats, conditioning, heart_rate, pulse_guard, running_level, settling
from tinyml_smolk.spec import LOWEST_PULSE_RATE_HZ, SignalSpec

# Labels arrive at most a window and this long after their samples.
LATE_SECONDS = 6

Macros = dict[str, int | float]


def finds_beats(spec: SignalSpec) -> bool:
    return spec.kind.marks_artifacts and spec.rate_hz >= LOWEST_PULSE_RATE_HZ


def _guards(spec: SignalSpec) -> bool:
    return spec.settling and spec.kind.marks_artifacts


def pulse_macros(spec: SignalSpec, sensor_hz: float) -> Macros:
    return _level_macros(spec) | _settling_macros(spec, sensor_hz) | _guard_macros(spec) | _beat_macros(spec)


def pulse_ram_bytes(spec: SignalSpec) -> int:
    """An upper bound on the states of the running levels, settling, the guard and the beats."""
    macros = _guard_macros(spec) | _beat_macros(spec)
    total = 1340 + 32 * macros["GUARD_LAG"] + macros["GUARD_MEMORY"]
    if finds_beats(spec):
        total += 104 + 8 * macros["BEAT_RING"] + 5 * macros["BEAT_MEMORY"] + macros["CLEAN_MEMORY"] // 4
    return int(total)


def _level_macros(spec: SignalSpec) -> Macros:
    return {
        "RUNNING": int(spec.normalisation == "running"),
        "LIMITS_JOLTS": int(conditioning.limits_jolts(spec)),
        "BLOCK": running_level.block_samples(spec.rate_hz),
        "LEVEL_SPAN": running_level.SPAN_BLOCKS,
        "LEVEL_MEMORY": running_level.MEMORY_BLOCKS,
        "CLIP": running_level.CLIP,
        "SLOPE_LIMIT": running_level.SLOPE_LIMIT,
        "SHOWN_LIMITS": running_level.SHOWN_LIMITS,
        "TINY": running_level.TINY,
    }


def _settling_macros(spec: SignalSpec, sensor_hz: float) -> Macros:
    return {
        "SETTLING": int(spec.settling),
        "SETTLING_BLOCK": settling.block_samples(sensor_hz),
        "CALM_BLOCKS": settling.CALM_BLOCKS,
        "YOUNG_BLOCKS": settling.YOUNG_BLOCKS,
        "NEAR_BLOCKS": settling.NEAR_BLOCKS,
        "START_RATIO": settling.START_RATIO,
        "STEP_RATIO": settling.STEP_RATIO,
    }


def _guard_macros(spec: SignalSpec) -> Macros:
    waiting = (spec.window + LATE_SECONDS * spec.rate_hz) / running_level.block_samples(spec.rate_hz)
    return {
        "GUARDS": int(_guards(spec)),
        "GUARD_SPAN": pulse_guard.SPAN_BLOCKS,
        "GUARD_LAG": pulse_guard.lag_samples(spec.rate_hz) if _guards(spec) else 1,
        "GUARD_LAGS": pulse_guard.LAGS,
        "GUARD_MEMORY": math.ceil(waiting) if _guards(spec) else 1,
        "LEAST_STEPS": pulse_guard.LEAST_STEPS,
        "LEAST_SHARE": pulse_guard.LEAST_SHARE,
        "LEAST_BEND": pulse_guard.least_bend(spec.rate_hz),
        "LEAST_IMPURITY": pulse_guard.least_impurity(spec),
    }


def _beat_macros(spec: SignalSpec) -> Macros:
    if not finds_beats(spec):
        return {"FINDS_BEATS": 0}
    alone, before, after = beats.search_spans(spec.rate_hz)
    late = spec.seconds + LATE_SECONDS
    second = spec.rate_hz * beats.TICKS
    return {
        "FINDS_BEATS": 1,
        "BEAT_SECTIONS": len(beats.slope_sections(LOWEST_PULSE_RATE_HZ)),
        "BEAT_ALONE": max(1, alone),
        "BEAT_AFTER": after,
        "BEAT_FIRST": math.ceil(beats.ECHO_SECONDS * spec.rate_hz),
        "BEAT_RING": before + after + 1,
        "BEAT_TICKS": beats.TICKS,
        "BEAT_UNLINKED": beats.UNLINKED,
        "BEAT_MEMORY": math.ceil((late + heart_rate.SPAN_SECONDS) / heart_rate.SHORTEST_SECONDS),
        "CLEAN_MEMORY": 8 * math.ceil((late + heart_rate.RECENT_SECONDS) * spec.rate_hz / 8),
        "LEAST_HEIGHT": beats.LEAST_HEIGHT,
        "ECHO_SECONDS": beats.ECHO_SECONDS,
        "FADE_SECONDS": beats.FADE_SECONDS,
        "ECHO_HEIGHT": beats.ECHO_HEIGHT,
        "LEAN_CANDIDATES": beats.LEAN_CANDIDATES,
        "TURNING_LEAN": beats.TURNING_LEAN,
        "RATE_SPAN": round(heart_rate.SPAN_SECONDS * spec.rate_hz),
        "MOST_INTERVALS": math.ceil(heart_rate.SPAN_SECONDS / heart_rate.SHORTEST_SECONDS),
        "SHORTEST_INTERVAL": math.ceil(heart_rate.SHORTEST_SECONDS * second),
        "LONGEST_INTERVAL": math.floor(heart_rate.LONGEST_SECONDS * second),
        "REGULAR_PERCENT": heart_rate.REGULAR_PERCENT,
        "REGULAR_SHARE": heart_rate.REGULAR_SHARE,
        "STRAY_PERCENT": heart_rate.STRAY_PERCENT,
        "WAVE_POLE": beats.wave_pole(spec.rate_hz),
        "WIDEST_PERCENT": heart_rate.WIDEST_PERCENT,
        "REPEATING_PERCENT": heart_rate.REPEATING_PERCENT,
        "BETTER_PERCENT": heart_rate.BETTER_PERCENT,
        "LONGEST_PERIOD": round(heart_rate.LONGEST_PERIOD_SECONDS * spec.rate_hz),
        "STEADY": heart_rate.STEADY,
        "STEADY_SECONDS": heart_rate.STEADY_SECONDS,
        "OPENING_SECONDS": heart_rate.OPENING_SECONDS,
        "FAST_SECONDS": heart_rate.FAST_SECONDS,
        "FAST_CLEAN": heart_rate.FAST_CLEAN,
        "PLAIN_LEAN": heart_rate.PLAIN_LEAN,
        "UNSTEADY_SECONDS": heart_rate.UNSTEADY_SECONDS,
        "CALM_CLEAN": heart_rate.CALM_CLEAN,
        "RUNNING_STEP_SECONDS": heart_rate.STEP_SECONDS,
        "RECENT_SPAN": round(heart_rate.RECENT_SECONDS * spec.rate_hz),
    }
