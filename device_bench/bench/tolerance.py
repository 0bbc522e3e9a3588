"""How far a board's outputs may be from desktop TFLite Micro's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from exporters.backends.tflite.interpreter import MicroRunner
from exporters.bundle import INTEGER_TYPES, Bundle

# Float kernels sum in another order than TFLite Micro's.
FLOAT_OUTPUT_TOLERANCE = 1e-3
_ISLAND_TOLERANCE = 1e-4
_NUDGES = (-2e-4, -2e-5, 2e-5, 2e-4)


def is_close_enough(
    bundle: Bundle, found: np.ndarray, expected: np.ndarray, run: Callable[[MicroRunner], np.ndarray]
) -> bool:
    """Outputs are in real units, and `run` gives `expected` from a runner.

    Integers must be exact, unless there are float islands. There a value on the border of two levels may round
    either way as it leaves an island, so the board may differ by as much as nudging all such values does here.
    """
    errors, peak = np.abs(found - expected), float(np.abs(expected).max())
    if bundle.manifest.precision not in INTEGER_TYPES:
        return bool(errors.max() <= FLOAT_OUTPUT_TOLERANCE * max(1.0, peak))
    if not bundle.manifest.details.get("float_layers"):
        return not errors.any()
    rounding = _ISLAND_TOLERANCE * peak
    if errors.max() <= rounding:
        return True
    nudged = [np.abs(run(MicroRunner(bundle.tflite_path.read_bytes(), nudge=share)) - expected) for share in _NUDGES]
    sizes: tuple[Callable[[np.ndarray], Any], ...] = (np.max, np.mean)
    return all(size(errors) <= 2 * max(map(size, nudged)) + rounding for size in sizes)
