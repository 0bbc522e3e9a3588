"""What a segmenter of a given shape costs: its parameters exactly, its cycles and flash as estimates.

The estimates are for int8 on the native engine, and stand for `cycles` and `flash_bytes` of `smolk bench` on the
virtual board. `python -m benchmarks.pruning costs` fits the constants.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tinyml_smolk.models.kernel_bank import KERNEL_LENGTHS

# `export --fast` chooses its own factor from the data. A larger one costs less than this estimate.
FAST_FACTOR = 4
# One for each of `cost_terms`: a fixed part, taps, kernels, and the interpolation that --fast adds.
_CONSTANTS = {"cycles": (30.9, 0.5098, 18.0, 43.0), "flash_bytes": (25196, 0.973, 26.3, 13360)}


class Cost(NamedTuple):
    parameters: int
    cycles: int
    flash_bytes: int


def parameter_count(counts: Sequence[int]) -> int:
    return int(np.dot(counts, KERNEL_LENGTHS)) + 2 * sum(counts)


def cost_terms(counts: Sequence[int], window: int, factor: int) -> dict[str, np.ndarray]:
    """What each cost is linear in, when one sample in `factor` is kept."""
    stored = np.array([1, np.dot(counts, KERNEL_LENGTHS) / factor, sum(counts), factor > 1])
    return {"cycles": stored * (window / factor, window / factor, window / factor, window), "flash_bytes": stored}


def estimate_cost(counts: Sequence[int], window: int, fast: bool) -> Cost:
    terms = cost_terms(counts, window, FAST_FACTOR if fast else 1)
    return Cost(parameter_count(counts), **{name: round(terms[name] @ _CONSTANTS[name]) for name in terms})
