"""Live predictions from a board's sensor."""

from device_bench.stream.recorder import stream

__all__ = ["stream"]
