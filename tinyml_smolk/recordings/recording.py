"""Defines the one shape that every recording is read into."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tinyml_smolk.progress import note
from tinyml_smolk.signal import sliding


@dataclass(frozen=True)
class Recording:
    """Holds evenly spaced samples. Time counts from the first."""

    name: str
    samples: np.ndarray  # float64 (channels, time), NaN in gaps
    rate_hz: float
    channels: tuple[str, ...]
    units: tuple[str, ...] = ()  # mV for every voltage; empty where the file does not say
    notes: tuple[str, ...] = ()  # which column and rate were used, and what was missing
    out_of_range: np.ndarray | None = None  # bool (time,): the sensor saw no finger, or was saturated
    rate_from: str = ""  # such as "--rate" or "its header"

    @property
    def seconds(self) -> float:
        return self.samples.shape[1] / self.rate_hz

    def missing(self) -> np.ndarray:
        """Mark the samples where any channel has no value."""
        return np.isnan(self.samples).any(0)

    def gaps(self) -> np.ndarray:
        """Return the `(count, 2)` starts and ends of the missing stretches, in seconds."""
        return sliding.runs(self.missing()) / self.rate_hz

    def no_signal(self) -> np.ndarray:
        """Mark the samples in gaps, where the sensor was out of range, and where every channel is flat."""
        flags = self.missing() | np.all([sliding.flat(channel, self.rate_hz) for channel in self.samples], axis=0)
        return flags if self.out_of_range is None else flags | self.out_of_range

    def excerpts(self, places: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the samples `(channels, time)` that each row of `places` spans."""
        for first, last in zip(places.min(1), places.max(1), strict=True):
            yield self.samples[:, first : last + 1]

    def announce(self) -> None:
        """Say on stderr how the file was read."""
        for line in self.notes:
            note(line)
