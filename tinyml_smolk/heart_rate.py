"""The heart rate from the intervals between clean beats. The C twin is in beats.c."""

import numpy as np

from tinyml_smolk.beats import TICKS, UNLINKED, Beats

SPAN_SECONDS = 8
# A little beyond 30 to 220 bpm, since single intervals scatter about the rate.
SHORTEST_SECONDS, LONGEST_SECONDS = 0.22, 2.4
# A rhythm is regular if REGULAR_SHARE of its time is in intervals within REGULAR_PERCENT of the median.
# The others, which come of missed, extra or premature beats, are then left out.
REGULAR_PERCENT = 20
REGULAR_SHARE = 0.7
# The intervals must add up to this long, and their beats lean this far on average, in hundredths.
# Motion is irregular too, so an irregular rhythm has to show more plainly that it is a pulse.
REGULAR_SECONDS, REGULAR_LEAN = 3.9, -10
IRREGULAR_SECONDS, IRREGULAR_LEAN = 5.5, 15


def rates(beats: Beats, clean: np.ndarray, ends: np.ndarray, rate_hz: float) -> np.ndarray:
    """Beats a minute over the span before each of a run's samples `ends`; 0 where it is not known."""
    second = rate_hz * TICKS
    places, intervals = beats.times // TICKS, np.diff(beats.times)
    spoiled = np.r_[0, np.cumsum(~clean)]
    usable = (spoiled[places[1:] + 1] == spoiled[places[:-1]]) & (beats.leans[1:] != UNLINKED)
    usable &= (intervals >= SHORTEST_SECONDS * second) & (intervals <= LONGEST_SECONDS * second)
    intervals, leans = intervals[usable], beats.leans[1:][usable]
    firsts = np.searchsorted(places[:-1][usable], ends - round(SPAN_SECONDS * rate_hz))
    counts = np.searchsorted(places[1:][usable], ends) - firsts
    result = np.zeros(len(ends))
    for count in np.unique(counts[counts >= 2]):
        picks = firsts[counts == count, None] + np.arange(count)
        result[counts == count] = _rate(intervals[picks], leans[picks].mean(1), second)
    return result


def _rate(intervals: np.ndarray, lean: np.ndarray, second: float) -> np.ndarray:
    """One rate for each row of intervals."""
    count = intervals.shape[1]
    median = np.sort(intervals)[:, count // 2, None]
    usual = 100 * np.abs(intervals - median) <= REGULAR_PERCENT * median
    total, usual_total = intervals.sum(1), (intervals * usual).sum(1)
    regular = (usual_total >= np.maximum(REGULAR_SHARE * total, REGULAR_SECONDS * second)) & (lean >= REGULAR_LEAN)
    irregular = (total >= IRREGULAR_SECONDS * second) & (lean >= IRREGULAR_LEAN)
    return 60 * second * np.select([regular, irregular], [usual.sum(1) / usual_total, count / total])
