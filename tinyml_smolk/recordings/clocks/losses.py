"""Tells lost packets from late ones, in rows that were stamped as they arrived.

A burst's delay is its stamp less the time that the rows so far account for. Bursts come late but never early, so
lateness leaves the least delay where it was, and a loss raises it for good. Delays and losses are in samples.
"""

from dataclasses import dataclass

import numpy as np

# Fitting the sampling period.
_TRIAL_BURSTS = 1000
_STRIDES = (1, 2, 4, 12, 50)  # in bursts
_FEWEST_STRIDES = 8
_MAX_ROUNDS = 8
_PERIOD_TOLERANCE = 1e-5
_PAUSE_PERCENTILE = 75  # of the times between bursts
_ON_TIME_PERCENTILE = 5  # of the delays
_STAMP_ROUNDING = 0.5  # samples
_GAP_SIZE_COST = 3  # nats

# A late burst is expected to be made up for within this horizon.
_CATCH_UP_SAMPLES = 250
_FEWEST_CATCH_UP_BURSTS = 5

# The smallest lasting rise of the delay that counts as a loss.
_LOSS_SAMPLES = 2.5
_LONG_LOSS_PAUSES = 1.5
_LOSS_PACKETS, _PACKET_LOSS_NOISES = 0.8, 1.5  # for a short loss, where bursts are whole packets
_LOSS_PAUSES, _LOSS_NOISES = 1 / 8, 4  # and where they have any size
_END_LOSS_NOISES, _END_LOSS_PAUSES = 5, 5  # among the last bursts

# Rounding a loss to whole packets.
_OPENING_BURSTS = 5
_PACKET_ROUNDING, _OPENING_PACKET_ROUNDING = 0.25, 0.5
_LONG_GAP_PACKETS = 5
_WHOLE_PACKET_NOISES = 3
_MAX_LOST = 2**40  # keeps the sum of garbled stamps within int64

# Warning that rows may be misplaced.
_NEARBY_HORIZONS = 16
_LATE_PERCENTILE = 90
_BUNCHED_SHARE = 0.2  # of bursts that hold several packets
_DOUBT_SAMPLES, _DOUBT_PACKETS, _DOUBT_PAUSES = 3, 0.6, 0.25  # a misplacement under any of these is not worth it


def packet_rows(ends: np.ndarray) -> int:
    """Count the rows in a packet, or return 1 if bursts have any size. The first and last may be cut short."""
    return max(1, int(np.gcd.reduce(np.diff(ends[:-1]))))


def lost_between_bursts(times: np.ndarray, ends: np.ndarray, known_period: float | None) -> tuple[np.ndarray, float]:
    """Count the samples lost before each row, and say by how many the rows may be misplaced (0 if they are sure)."""
    packet = packet_rows(ends)
    if (ends[-1] - ends[-2]) % packet or ends[-1] - ends[-2] < np.diff(ends[:-1]).min():
        ends = ends[:-1]  # a burst that the end of the file cut short only seems late
    stamps = times[ends]
    pause = float(np.percentile(np.diff(stamps), _PAUSE_PERCENTILE))
    trial = _Bursts(stamps[:_TRIAL_BURSTS], ends[:_TRIAL_BURSTS], packet, pause)
    # Losses bias the pace over long strides and jitter that over short ones, so each is tried.
    strides = sorted({max(1, min(len(trial.ends) // _FEWEST_STRIDES, stride)) for stride in _STRIDES})
    periods = [trial.pace(stride) for stride in strides] + ([known_period] if known_period else [])
    fits = [trial.fit(period, short_losses=True) for period in periods]
    fits.append(trial.fit(trial.pace(strides[-1]), short_losses=False))
    best = min(fits, key=lambda fit: fit.cost)
    bursts = _Bursts(stamps, ends, packet, pause)
    if len(ends) > _TRIAL_BURSTS:
        fits = [bursts.fit(best.period, short_losses) for short_losses in (False, True)]
        best = min(fits, key=lambda fit: fit.cost)
    lost = np.zeros(len(times), np.int64)
    lost[ends[:-1] + 1] = best.lost[1:]
    return np.cumsum(lost, out=lost), bursts.doubt(best)


@dataclass(frozen=True)
class _Fit:
    """Explains the stamps by a sampling period, some losses, and the lateness that is left."""

    period: float
    lost: np.ndarray  # just before each burst
    lateness: np.ndarray  # of each burst

    @property
    def cost(self) -> float:
        """Score the fit by minimum description length, where lower is better.

        Lateness costs, and so do each gap's place and size. A gap is thus accepted only if it removes enough lateness.
        """
        bursts, gaps = len(self.lost), int(np.count_nonzero(self.lost))
        spread = (np.abs(self.lateness).mean() + _STAMP_ROUNDING) * self.period
        return float(bursts * np.log(spread) + gaps * (np.log(bursts / max(gaps, 1)) + _GAP_SIZE_COST))


@dataclass(frozen=True)
class _Bursts:
    stamps: np.ndarray
    ends: np.ndarray  # each burst's last row
    packet: int  # rows
    pause: float  # the usual time between bursts

    def pace(self, stride: int) -> float:
        """Estimate the sampling period from every `stride`-th burst."""
        return float(np.median(np.diff(self.stamps[::stride]) / np.diff(self.ends[::stride])))

    def horizon(self, period: float) -> int:
        """Count the bursts within which a late one is expected to be made up for."""
        return max(_FEWEST_CATCH_UP_BURSTS, round(_CATCH_UP_SAMPLES * period / self.pause))

    def fit(self, period: float, short_losses: bool) -> _Fit:
        """Refine the losses and the period in turn. Without `short_losses`, only losses longer than a pause count."""
        for _ in range(_MAX_ROUNDS):
            lost = self._lost(period, short_losses)
            places = self.ends + lost.cumsum()
            tried, period = period, float(np.polyfit(places, self.stamps, 1)[0])
            if abs(period / tried - 1) < _PERIOD_TOLERANCE:
                break
        delays = self.stamps / period - places
        return _Fit(period, lost, delays - np.percentile(delays, _ON_TIME_PERCENTILE))

    def _lost(self, period: float, short_losses: bool) -> np.ndarray:
        """Count the samples lost just before each burst, from the lasting rises of the least delay."""
        delays, pause, horizon = self.stamps / period - self.ends, self.pause / period, self.horizon(period)
        rises = np.diff(delays)
        noise = float(np.median(np.abs(rises - np.median(rises))))
        least = self._smallest_loss(pause, noise, short_losses)
        floor = _least_ahead(delays, horizon)
        lasting = floor - _least_ahead(np.r_[np.inf, delays[:-1]][::-1], horizon)[::-1] > least
        lost, settled, level = np.zeros(len(delays), np.int64), 0, np.inf
        for burst in (np.flatnonzero(lasting[1:] & ((rises > least / 2) | (self.packet > 1))) + 1).tolist():
            before = delays[max(settled, burst - horizon) : burst].min()
            before = min(before, level) if burst - settled < horizon else before
            shift = floor[burst] - before
            needed, left = least, len(delays) - burst
            if left < horizon:  # the last bursts have few after them to catch up, so it takes more to show a loss
                needed = least + _END_LOSS_NOISES * noise / left**2 if short_losses else _END_LOSS_PAUSES * pause
            if shift > needed:
                lost[burst] = min(self._size_of_loss(shift, noise, burst), _MAX_LOST)
                settled, level = burst, before + lost[burst]
        return lost

    def _smallest_loss(self, pause: float, noise: float, short_losses: bool) -> float:
        """Return the rise of the delay above which samples count as lost."""
        least = _LONG_LOSS_PAUSES * pause
        if short_losses and self.packet > 1:
            least = min(least, max(_LOSS_PACKETS * self.packet, _PACKET_LOSS_NOISES * noise))
        elif short_losses:
            least = min(least, max(_LOSS_PAUSES * pause, _LOSS_NOISES * noise))
        return max(least, _LOSS_SAMPLES)

    def _size_of_loss(self, shift: float, noise: float, burst: int) -> int:
        """Round a rise of the delay to whole packets where that fits, and otherwise to samples."""
        # What is left over is lateness, unless the few bursts at the start were all late themselves.
        rounding = _PACKET_ROUNDING if burst >= _OPENING_BURSTS else _OPENING_PACKET_ROUNDING
        whole = int(shift / self.packet + rounding) * self.packet
        # A long gap may be a pause of the device, and so of any length.
        in_packets = shift < _LONG_GAP_PACKETS * self.packet or abs(shift - whole) < 1 + _WHOLE_PACKET_NOISES * noise
        return whole if whole and in_packets else round(shift)

    def doubt(self, fit: _Fit) -> float:
        """Measure how far the least delay moves in ways that the fit's losses do not explain, or 0 if not far."""
        pause = self.pause / fit.period
        span = max(2, min(self.horizon(fit.period), len(self.ends) // 4))
        floors = _least_ahead(fit.lateness, span)[: len(self.ends) - span // 2]
        # Only nearby floors are compared, since two clocks drift apart over hours with nothing lost.
        nearby = _NEARBY_HORIZONS * span
        wander = float((floors - _least_ahead(floors, nearby)).max())
        wander = max(wander, float((-_least_ahead(-floors, nearby) - floors).max()))
        if self.packet > 1:  # packets that are often a whole turn late hide a loss, or where it lies
            late = float(np.percentile(fit.lateness, _LATE_PERCENTILE))
            if fit.lost.any() and np.mean(np.diff(self.ends) > self.packet) > _BUNCHED_SHARE:
                late = max(late, pause)  # packets that arrive together have waited
            wander = max(wander, late if fit.lost.any() else late / 2)
        return wander if wander > max(_DOUBT_SAMPLES, _DOUBT_PACKETS * self.packet, _DOUBT_PAUSES * pause) else 0


def _least_ahead(values: np.ndarray, count: int) -> np.ndarray:
    """Return the least of each value and the `count - 1` after it."""
    least, covered = values.copy(), 1
    while covered < count:
        ahead = min(covered, count - covered)
        least[:-ahead] = np.minimum(least[:-ahead], least[ahead:])
        covered += ahead
    return least
