"""Handles stamps that say when rows reached the logger, in bursts or after a stall, not when they were sampled."""

import numpy as np

from tinyml_smolk.recordings.clocks.losses import packet_rows

_FEWEST_BURSTS = 4
_MAX_REPAIRS = 10_000
_MAX_BACKLOG = 100_000


def burst_ends(times: np.ndarray, usual: float, unit: float | None, known_hz: float | None) -> np.ndarray | None:
    """Find the last row of each burst, if rows were stamped as a buffer was emptied and not as they were sampled."""
    steps = np.diff(times)
    if (packets := _packet_ends(steps, usual)) is not None:
        return packets
    ends = np.flatnonzero(steps > 3 * usual)
    if len(ends) >= _FEWEST_BURSTS:
        rows, pause = float(np.median(np.diff(ends))), float(np.median(steps[ends]))
        burst = float(np.median(times[ends[1:]] - times[ends[:-1] + 1]))
        # Bursts take little of the time, or each holds what its wait brought. Spells of real sampling last seconds.
        paces = np.diff(times[ends]) / np.diff(ends)
        sizes, waits = np.diff(ends), np.diff(times[ends + 1])
        steady = any(map(_is_steady, (paces, waits / sizes, waits[:-1] / sizes[1:])))
        brief = pause > (1 if steady else 8) * burst and (burst * unit < 1 if unit else rows < 200)
        brief = brief and len(ends) * rows > len(times) / 4
        if unit and known_hz:
            errors = np.log(np.array([usual, np.median(paces)]) * unit * known_hz)
            brief = errors[0] < -0.2 and (brief or abs(errors[1]) < 0.1)  # a burst outruns the sampling
        if brief and rows > 1:
            return np.append(ends, len(times) - 1)
    if np.count_nonzero(steps) < len(steps) / 8:
        # Rows that share a stamp: a coarse clock steps evenly, and arrivals do not.
        ends = np.flatnonzero(steps > 0)
        if len(ends) >= _FEWEST_BURSTS and np.ptp(np.percentile(steps[ends], [25, 75])) > usual / 5:
            return np.append(ends, len(times) - 1)
    return None


def _packet_ends(steps: np.ndarray, usual: float) -> np.ndarray | None:
    """Find the last row of each packet, if rows share a stamp in whole packets and some came late or never."""
    if np.count_nonzero(steps) > len(steps) / 2 or steps.max() <= 1.5 * usual:
        return None
    ends = np.append(np.flatnonzero(steps > 0), len(steps))
    packet = packet_rows(ends)
    alone = np.count_nonzero(np.diff(ends) == packet)
    return ends if packet > 1 and alone > max(_FEWEST_BURSTS, len(ends) / 8) else None


def _is_steady(paces: np.ndarray) -> bool:
    return bool(np.ptp(np.percentile(paces, [20, 80])) < np.median(paces) / 5)


def undo_stalls(times: np.ndarray, usual: float) -> None:
    """Move rows that a hung logger stamped all at once back to the pace of the others, in place."""
    stride = max(1, min(len(times) // 20, 200))
    period = float(np.median(np.diff(times[::stride]))) / stride
    if period <= 0:
        return
    # What waited in a buffer before logging began is a backlog too.
    for jump in (0, *(np.flatnonzero(np.diff(times) > 10 * usual)[:_MAX_REPAIRS] + 1).tolist()):
        earliest = times[jump - 1] if jump else -np.inf
        steps = np.diff(times[jump : jump + round(min(2 * (times[jump] - earliest) / period, _MAX_BACKLOG))])
        backlog = int(np.argmax(np.append(steps, np.inf) > min(period, usual) / 4))
        if backlog * period > 10 * usual:
            backlog += backlog < len(steps) and steps[backlog] < 2 * period  # the first row that is on time
            spread = times[jump + backlog] - period * np.arange(backlog, 0, -1)
            times[jump : jump + backlog] = np.maximum(spread, earliest)
    times -= times[0]
