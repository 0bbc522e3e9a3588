"""DATA `random`: values that are no signal, for timing a model and for comparing its bytes."""

import math

import numpy as np

from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.progress import note
from tinyml_smolk.signal.preparation import fixed_scaling
from tinyml_smolk.spec import SignalSpec

RANDOM = "random"
_COUNT = 16
_UNIT_DEVIATION = (-math.sqrt(3), math.sqrt(3))


def random_windows(
    spec: SignalSpec, count: int | None, span: tuple[float, float] | None = None, seed: int = 0
) -> Windows:
    """Evenly distributed over `span`, the range of the model's input."""
    note("Using seeded random values. They show timing and bytes, and nothing about accuracy on real signals.")
    shape = (count or _COUNT, len(spec.channels), spec.window)
    values = np.random.default_rng(seed).uniform(*(span or _UNIT_DEVIATION), shape)
    mean, std = fixed_scaling(spec)
    return Windows(RANDOM, (values * std + mean).astype(np.float32), synthetic=True)
