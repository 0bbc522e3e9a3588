"""Finding the beats of a pulse that points either way. This is the reference implementation of beats.c.

A beat is the steepest point of an upstroke. A pulse rises faster than it falls, and that lean tells which way is up.
"""

from typing import NamedTuple

import numpy as np
import scipy

# The slope is filtered to this band, whatever band the model takes.
BAND_HZ = (0.3, 6.0)
# A candidate is the steepest point within this time either side, which is less than a beat at 220 bpm.
ALONE_SECONDS = 0.19
# It is weighed against the steepest rise and fall in this span, which holds a beat even at 30 bpm.
BEFORE_SECONDS, AFTER_SECONDS = 1.5, 0.6
LEAST_HEIGHT = 0.25
# The wave after the dicrotic notch is no beat. Until ECHO_SECONDS after a beat, the next must be ECHO_HEIGHT times
# as steep; that demand then fades to nothing over FADE_SECONDS.
ECHO_SECONDS, FADE_SECONDS = 0.4, 0.8
ECHO_HEIGHT = 0.5
# The lean is averaged over this many candidates, and the polarity turns once it is this far the other way.
LEAN_CANDIDATES = 16
TURNING_LEAN = 0.04
# The wave is the slope summed up again, less what is slower than this.
WAVE_HZ = 0.8
# Times are whole numbers of this part of a sample, and leans whole hundredths, on the board too.
TICKS = 64
UNLINKED = -128


class Beats(NamedTuple):
    times: np.ndarray  # when each beat peaks, in ticks from the run's start
    leans: np.ndarray  # (rise - fall) / (rise + fall); UNLINKED where the beat before had the other polarity
    above: np.ndarray  # bool, for each sample: whether the wave is above its mean


def slope_sections(rate_hz: float) -> np.ndarray:
    low, high = BAND_HZ
    return np.r_[
        scipy.signal.butter(1, low, "highpass", fs=rate_hz, output="sos"),
        scipy.signal.butter(2, high, fs=rate_hz, output="sos"),
    ]


def wave_pole(rate_hz: float) -> float:
    return float(np.exp(-2 * np.pi * WAVE_HZ / rate_hz))


def search_spans(rate_hz: float) -> tuple[int, int, int]:
    """In samples: how far a candidate stands alone, and how far before and after it the span goes."""
    return int(ALONE_SECONDS * rate_hz), round(BEFORE_SECONDS * rate_hz), round(AFTER_SECONDS * rate_hz)


def find_beats(pulse: np.ndarray, rate_hz: float) -> Beats:
    """The beats of one unfiltered run, clean or not."""
    slopes = scipy.signal.sosfilt(slope_sections(rate_hz), np.diff(pulse, prepend=pulse[:1]))
    alone, before, after = search_spans(rate_hz)
    padded = np.r_[slopes, np.zeros(after)]
    span, origin = before + after + 1, (before + after) // 2
    rises = scipy.ndimage.maximum_filter1d(padded, span, mode="constant", origin=origin)[after:].clip(0)
    falls = scipy.ndimage.maximum_filter1d(-padded, span, mode="constant", origin=origin)[after:].clip(0)
    places = np.flatnonzero(_steepest(slopes, alone) | _steepest(-slopes, alone))
    # An early candidate may be the echo of a beat that came before the run.
    places = places[(places >= ECHO_SECONDS * rate_hz) & (places < len(slopes) - alone)]
    left, middle, right = slopes[places - 1], slopes[places], slopes[places + 1]
    rises, falls = rises[places], falls[places]
    times = places * TICKS + np.rint(TICKS / 2 * (left - right) / (left - 2 * middle + right)).astype(np.int64)
    leans = (rises - falls) / (rises + falls)
    tall = np.abs(middle) >= LEAST_HEIGHT * np.where(middle > 0, rises, falls)
    chosen, linked = _choose(places / rate_hz, middle, leans, tall)
    hundredths = np.rint(100 * leans[chosen] * np.sign(middle[chosen])).astype(np.int64)
    wave = scipy.signal.lfilter([1], [1, -wave_pole(rate_hz)], slopes)
    return Beats(times[chosen], np.where(linked, hundredths, UNLINKED), wave > 0)


def _steepest(slopes: np.ndarray, alone: int) -> np.ndarray:
    highest = scipy.ndimage.maximum_filter1d(slopes, 2 * alone + 1, mode="constant")
    return (slopes == highest) & (slopes > 0) & (slopes > np.roll(slopes, 1))


def _choose(
    seconds: np.ndarray, slopes: np.ndarray, leans: np.ndarray, tall: np.ndarray
) -> tuple[list[int], list[bool]]:
    """Which candidates are beats, and whether each follows a beat of its own polarity."""
    chosen, linked = [], []
    polarity, mean_lean, last_time, last_height = 0, 0.0, 0.0, 0.0
    rows = zip(seconds.tolist(), slopes.tolist(), leans.tolist(), tall.tolist(), strict=True)
    for number, (time, slope, lean, is_tall) in enumerate(rows):
        mean_lean += (lean - mean_lean) / min(number + 1, LEAN_CANDIDATES)
        if not polarity or polarity * mean_lean < -TURNING_LEAN:
            polarity, last_height = (-1 if mean_lean < 0 else 1), 0.0
        height = polarity * slope
        if height > 0 and is_tall:
            echo = ECHO_HEIGHT * min(1.0, 1 - (time - last_time - ECHO_SECONDS) / FADE_SECONDS)
            if height >= echo * last_height:
                chosen.append(number)
                linked.append(last_height > 0)
                last_time, last_height = time, height
    return chosen, linked
