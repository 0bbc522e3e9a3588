"""The virtual board's motion sensor, as the port's calls see it: a FIFO that fills by the chip's own clock."""

import collections
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tinyml_smolk.hardware.sensors import MOTION_RANGES

AT_REST = np.array([0.0, 0.0, 1.0, 0.0, 0.0, 0.0])  # lying face up
_HALF_SCALE = 2**15
_STEPS = np.array(MOTION_RANGES) / _HALF_SCALE


class Chip(NamedTuple):
    name: str
    rate_hz: int
    fifo_depth: int
    clock_error: float = 0.0  # the share by which it samples faster than it says


LSM9DS1, BMI270 = Chip("LSM9DS1", 119, 32), Chip("BMI270", 100, 170)


class Imu:
    """`motion_at` gives the six axes at a time. Each call returns None while the chip is not attached."""

    def __init__(self, chip: Chip, motion_at: Callable[[float], np.ndarray]) -> None:
        self.chip = chip
        self.attached = True
        self._motion_at = motion_at
        self._fifo: collections.deque[np.ndarray] = collections.deque()
        self._next_sample_at = math.inf

    def start(self, seconds: float) -> Chip | None:
        self._fifo.clear()
        self._next_sample_at = seconds + self._period
        return self.chip if self.attached else None

    def backlog(self, seconds: float) -> tuple[int, bool] | None:
        """Returns how many samples wait, and whether older ones were overwritten."""
        overflowed = False
        while self._next_sample_at <= seconds:
            counts = np.clip(np.rint(self._motion_at(self._next_sample_at) / _STEPS), -_HALF_SCALE, _HALF_SCALE - 1)
            self._fifo.append(counts * _STEPS)
            self._next_sample_at += self._period
            if len(self._fifo) > self.chip.fifo_depth:
                self._fifo.popleft()
                overflowed = True
        return (len(self._fifo), overflowed) if self.attached else None

    def read(self, count: int) -> np.ndarray | None:
        if not self.attached or count > len(self._fifo):
            return None
        return np.array([self._fifo.popleft() for _ in range(count)])

    @property
    def _period(self) -> float:
        return 1 / (self.chip.rate_hz * (1 + self.chip.clock_error))
