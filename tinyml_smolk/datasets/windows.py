"""The one shape that every data source is read into."""

import dataclasses
from dataclasses import dataclass

import numpy as np

__all__ = ["Windows"]


@dataclass(frozen=True)
class Windows:
    """Windows at a model's rate, filtered but not yet normalised."""

    name: str
    signals: np.ndarray  # float32 (count, channels, window); may be mapped from disk
    # A mask (count, window), a class index (count,) or flags (count, classes); None if unlabelled.
    labels: np.ndarray | None = None
    groups: np.ndarray | None = None  # the record, patient or subject of each window
    synthetic: bool = False

    def __len__(self) -> int:
        return len(self.signals)

    def take(self, chosen: np.ndarray | slice) -> "Windows":
        return dataclasses.replace(
            self,
            signals=self.signals[chosen],
            labels=None if self.labels is None else self.labels[chosen],
            groups=None if self.groups is None else self.groups[chosen],
        )

    def inverted(self) -> "Windows":
        return dataclasses.replace(self, signals=-self.signals)

    def spread(self, count: int | None) -> "Windows":
        """At most `count` windows, evenly spaced through the set."""
        if count is None or count >= len(self):
            return self
        return self.take(np.linspace(0, len(self) - 1, count).round().astype(int))
