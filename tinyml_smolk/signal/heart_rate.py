"""The heart rate from the intervals between clean beats. It is the reference implementation of beats.c."""

import numpy as np

from tinyml_smolk.signal.beats import TICKS, UNLINKED, Beats

SPAN_SECONDS = 8
# A little beyond 30 to 220 bpm, since single intervals scatter about the rate.
SHORTEST_SECONDS, LONGEST_SECONDS = 0.22, 2.4
# Running can pass for a clean pulse, so a rate is given only on one of three kinds of evidence.
# 1. The rhythm is steady: the intervals' mean distance from their median is at most STEADY times the median squared,
#    in seconds, since a faster heart varies less. A fast one also needs most of the recent signal to be clean.
#    The intervals add up to STEADY_SECONDS, or in a run's first span to OPENING_SECONDS.
STEADY, STEADY_SECONDS, OPENING_SECONDS = 0.075, 3.9, 2.9
FAST_SECONDS, FAST_CLEAN = 0.67, 0.7
# 2. In any rhythm, the beats lean as a pulse does, by this many hundredths; in proportion more beyond 120 bpm.
PLAIN_LEAN, UNSTEADY_SECONDS = 18, 5.0
# 3. In any rhythm up to 120 bpm, which is slower than a runner's steps, nearly all the recent signal is clean.
STEP_SECONDS, CALM_CLEAN = 0.5, 0.95
RECENT_SECONDS = 16
# Where REGULAR_SHARE of the time is in intervals within REGULAR_PERCENT of the median, one that is more than
# STRAY_PERCENT off comes of a missed, extra or premature beat, and is left out. Otherwise all count.
REGULAR_PERCENT, REGULAR_SHARE, STRAY_PERCENT = 10, 0.7, 30
# Noise and tall dicrotic waves pass for extra beats, which make a steady rhythm seem unsteady. So an unsteady rhythm
# has no rate if it is irregular and its longest interval is over WIDEST_PERCENT of its shortest. Nor has it if the
# wave repeats more slowly than the beats: at a longer lag, REPEATING_PERCENT of its signs agree, and BETTER_PERCENT
# more of them than at the beats' period.
WIDEST_PERCENT = 260
REPEATING_PERCENT, BETTER_PERCENT = 73, 10
LONGEST_PERIOD_SECONDS = 2


def rates(beats: Beats, clean: np.ndarray, ends: np.ndarray, rate_hz: float) -> np.ndarray:
    """Beats a minute over the span before each of a run's samples `ends`; 0 where it is not known."""
    second = rate_hz * TICKS
    places, intervals = beats.times // TICKS, np.diff(beats.times)
    spoiled = np.r_[0, np.cumsum(~clean)]
    usable = (spoiled[places[1:] + 1] == spoiled[places[:-1]]) & (beats.leans[1:] != UNLINKED)
    usable &= (intervals >= SHORTEST_SECONDS * second) & (intervals <= LONGEST_SECONDS * second)
    intervals, leans = intervals[usable], beats.leans[1:][usable]
    starts = ends - round(SPAN_SECONDS * rate_hz)
    firsts = np.searchsorted(places[:-1][usable], starts)
    counts = np.searchsorted(places[1:][usable], ends) - firsts
    recent = np.minimum(ends, round(RECENT_SECONDS * rate_hz))
    recent_clean = 1 - (spoiled[ends] - spoiled[ends - recent]) / np.maximum(recent, 1)
    result, steady = np.zeros(len(ends)), np.zeros(len(ends), bool)
    for count in np.unique(counts[counts >= 2]):
        rows = counts == count
        picks = firsts[rows, None] + np.arange(count)
        lean, opening = leans[picks].mean(1), starts[rows] < 0
        result[rows], steady[rows] = _rate(intervals[picks], lean, recent_clean[rows], opening, second)
    for row in np.flatnonzero((result > 0) & ~steady):
        span = beats.above[max(0, starts[row]) : ends[row]]
        if _repeats_more_slowly(span, round(60 * rate_hz / result[row]), round(LONGEST_PERIOD_SECONDS * rate_hz)):
            result[row] = 0
    return result


def _repeats_more_slowly(above: np.ndarray, period: int, longest: int) -> bool:
    """Return whether the wave clearly repeats at a lag beyond `period` and up to `longest`, both in samples."""
    if period >= longest:
        return False
    signs, pairs = np.where(above, 1, -1), np.arange(len(above), 0, -1)
    agreeing = (pairs + np.correlate(signs, signs, "full")[len(signs) - 1 :]) // 2
    percents = 100 * agreeing // pairs
    return bool(percents[period + 1 : longest + 1].max() >= max(REPEATING_PERCENT, percents[period] + BETTER_PERCENT))


def _rate(
    intervals: np.ndarray, lean: np.ndarray, recent_clean: np.ndarray, opening: np.ndarray, second: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's rate, and whether its rhythm is steady. Intervals are in ticks, `second` to a second."""
    count = intervals.shape[1]
    median = np.sort(intervals)[:, count // 2, None]
    distances, total, period = np.abs(intervals - median), intervals.sum(1), median[:, 0] / second
    steady = distances.mean(1) <= STEADY * period**2 * second
    steady &= total >= np.where(opening, OPENING_SECONDS, STEADY_SECONDS) * second
    steady &= (period >= FAST_SECONDS) | (recent_clean >= FAST_CLEAN)
    plain = lean * np.minimum(1, period / STEP_SECONDS) >= PLAIN_LEAN
    calm = (period >= STEP_SECONDS) & (recent_clean >= CALM_CLEAN)
    regular = (intervals * (100 * distances <= REGULAR_PERCENT * median)).sum(1) >= REGULAR_SHARE * total
    counted = ~regular[:, None] | (100 * distances <= STRAY_PERCENT * median)
    narrow = regular | (100 * intervals.max(1) <= WIDEST_PERCENT * intervals.min(1))
    known = steady | ((plain | calm) & narrow & (total >= UNSTEADY_SECONDS * second))
    return known * 60 * second * counted.sum(1) / (intervals * counted).sum(1), steady
