"""Telling lost packets from late ones, in rows that were stamped as they arrived.

A burst's delay is its stamp less the time that the rows so far account for. Bursts come late but never early, so
lateness leaves the least delay where it was, and a loss raises it for good.
"""

from dataclasses import dataclass

import numpy as np

_REACH = 250  # samples within which a late burst is expected to be made up for
_TRIAL_BURSTS = 1000
_STRIDES = (1, 2, 4, 12, 50)
_MAX_ROUNDS = 8
_LEAST_DOUBT = 3  # samples; a smaller misplacement is not worth a warning


def packet_rows(ends: np.ndarray) -> int:
    """The rows in a packet, or 1 if bursts have any size. The first and last bursts may be cut short."""
    return max(1, int(np.gcd.reduce(np.diff(ends[:-1]))))


def lost_between_bursts(times: np.ndarray, ends: np.ndarray, known_period: float | None) -> tuple[np.ndarray, float]:
    """The samples lost before each row, and by how many samples the rows may be misplaced (0 if they are sure)."""
    packet = packet_rows(ends)
    if (ends[-1] - ends[-2]) % packet or ends[-1] - ends[-2] < np.diff(ends[:-1]).min():
        ends = ends[:-1]  # a burst that the end of the file cut short only seems late
    stamps = times[ends]
    pause = float(np.percentile(np.diff(stamps), 75))
    trial = _Bursts(stamps[:_TRIAL_BURSTS], ends[:_TRIAL_BURSTS], packet, pause)
    # Losses bias the pace over long strides and jitter that over short ones, so each is tried.
    strides = sorted({max(1, min(len(trial.ends) // 8, stride)) for stride in _STRIDES})
    periods = [trial.pace(stride) for stride in strides] + ([known_period] if known_period else [])
    readings = [trial.read(period, keen=True) for period in periods] + [trial.read(trial.pace(strides[-1]), keen=False)]
    best = min(readings, key=lambda reading: reading.cost)
    bursts = _Bursts(stamps, ends, packet, pause)
    if len(ends) > _TRIAL_BURSTS:
        best = min((bursts.read(best.period, keen) for keen in (False, True)), key=lambda reading: reading.cost)
    lost = np.zeros(len(times), np.int64)
    lost[ends[:-1] + 1] = best.lost[1:]
    return np.cumsum(lost, out=lost), bursts.doubt(best)


@dataclass(frozen=True)
class _Reading:
    period: float
    lost: np.ndarray  # samples, just before each burst
    lateness: np.ndarray  # of each burst, in samples

    @property
    def cost(self) -> float:
        """The length of a description of the stamps: each gap must pay for itself in lateness explained."""
        bursts, gaps = len(self.lost), int(np.count_nonzero(self.lost))
        spread = (np.abs(self.lateness).mean() + 0.5) * self.period
        return float(bursts * np.log(spread) + gaps * (np.log(bursts / max(gaps, 1)) + 3))


@dataclass(frozen=True)
class _Bursts:
    stamps: np.ndarray
    ends: np.ndarray
    packet: int
    pause: float

    def pace(self, stride: int) -> float:
        return float(np.median(np.diff(self.stamps[::stride]) / np.diff(self.ends[::stride])))

    def reach(self, period: float) -> int:
        return max(5, round(_REACH * period / self.pause))

    def read(self, period: float, keen: bool) -> _Reading:
        """Losses and period, each refined by the other. Unless `keen`, only losses longer than a pause count."""
        for _ in range(_MAX_ROUNDS):
            lost = self._lost(period, keen)
            places = self.ends + lost.cumsum()
            tried, period = period, float(np.polyfit(places, self.stamps, 1)[0])
            if abs(period / tried - 1) < 1e-5:
                break
        delays = self.stamps / period - places
        return _Reading(period, lost, delays - np.percentile(delays, 5))

    def _lost(self, period: float, keen: bool) -> np.ndarray:
        delays, pause, reach = self.stamps / period - self.ends, self.pause / period, self.reach(period)
        rises = np.diff(delays)
        noise = float(np.median(np.abs(rises - np.median(rises))))
        least = 1.5 * pause
        if keen:
            least = min(least, max(0.8 * self.packet, 1.5 * noise) if self.packet > 1 else max(pause / 8, 4 * noise))
        least = max(least, 2.5)
        floor = _least_ahead(delays, reach)
        lasting = floor - _least_ahead(np.r_[np.inf, delays[:-1]][::-1], reach)[::-1] > least
        lost, settled, level = np.zeros(len(delays), np.int64), 0, np.inf
        for burst in (np.flatnonzero(lasting[1:] & ((rises > least / 2) | (self.packet > 1))) + 1).tolist():
            before = delays[max(settled, burst - reach) : burst].min()
            before = min(before, level) if burst - settled < reach else before
            shift = floor[burst] - before
            # The last bursts have few after them to catch up, so there it takes more to show a loss.
            left = len(delays) - burst
            if shift > (least if left >= reach else least + 5 * noise / left**2 if keen else 5 * pause):
                # What is left over is lateness, unless the few bursts at the start were all late themselves.
                whole = int(shift / self.packet + (0.25 if burst >= 5 else 0.5)) * self.packet
                # A long gap may be a pause of the device, and so of any length.
                in_packets = whole and (shift < 5 * self.packet or abs(shift - whole) < 1 + 3 * noise)
                lost[burst] = min(whole if in_packets else round(shift), 2**40)
                settled, level = burst, before + lost[burst]
        return lost

    def doubt(self, reading: _Reading) -> float:
        """In samples: how far the least delay moves in ways that the losses found do not explain."""
        span = max(2, min(self.reach(reading.period), len(self.ends) // 4))
        floors = _least_ahead(reading.lateness, span)[: len(self.ends) - span // 2]
        # Only nearby floors are compared, since two clocks drift apart over hours with nothing lost.
        wander = float((floors - _least_ahead(floors, 16 * span)).max())
        wander = max(wander, float((-_least_ahead(-floors, 16 * span) - floors).max()))
        if self.packet > 1:  # packets that are often a whole turn late hide a loss, or where it lies
            late = float(np.percentile(reading.lateness, 90))
            if reading.lost.any() and np.mean(np.diff(self.ends) > self.packet) > 0.2:
                late = max(late, self.pause / reading.period)  # packets that arrive together have waited
            wander = max(wander, late if reading.lost.any() else late / 2)
        return wander if wander > max(_LEAST_DOUBT, 0.6 * self.packet, self.pause / reading.period / 4) else 0


def _least_ahead(values: np.ndarray, reach: int) -> np.ndarray:
    """The least of each value and the `reach - 1` after it."""
    least, covered = values.copy(), 1
    while covered < reach:
        ahead = min(covered, reach - covered)
        least[:-ahead] = np.minimum(least[:-ahead], least[ahead:])
        covered += ahead
    return least
