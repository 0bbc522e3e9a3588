"""Sets the virtual board's estimate beside a real board's measurement."""

import statistics
import warnings

import numpy as np

from device_bench.board import VIRTUAL, connect
from device_bench.results import Estimate, SpeedAndMemory
from exporters.bundle import Bundle
from tinyml_smolk.errors import SmolkError, SmolkWarning
from tinyml_smolk.hardware.boards import NANO
from tinyml_smolk.progress import note

_WINDOWS = 3  # a model's time hardly depends on its input


def estimate_beside(measured: SpeedAndMemory, bundle: Bundle, windows: np.ndarray) -> Estimate | None:
    """Gives None if `measured` is an estimate or from an unlike board, or if the virtual board cannot run it."""
    if measured["estimated"] or measured["clock_hz"] != NANO.clock_hz:
        return None
    note("Running the same windows on the virtual board, for its estimate.")
    try:
        with connect(bundle, VIRTUAL) as board:
            times = [board.run_window(window).model for window in windows[:_WINDOWS]]
    except SmolkError as error:  # the measurement stands without it
        warnings.warn(f"The virtual board gave no estimate. {error.cause}", SmolkWarning, stacklevel=4)
        return None
    cycles = statistics.median_low(time.cycles + time.waits for time in times)
    return {
        "engine": board.identity.engine,
        "cycles": cycles,
        "latency_ms": 1000 * cycles / board.identity.clock_hz,
        "error": cycles / measured["cycles"] - 1 if measured["cycles"] else None,
    }
