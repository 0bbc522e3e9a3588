"""int8 weights for a recurrent layer. Its gates and states stay in float, so they need no calibration."""

import math

import numpy as np

from exporters.graph import ops


def weight_steps(weights: np.ndarray) -> np.ndarray:
    """Each row has a scale of its own."""
    return np.maximum(np.abs(weights).max(1, keepdims=True).astype(np.float64), 1e-30) / 127


def with_rounded_weights(layer: ops.Recurrent) -> ops.Recurrent:
    """Still in float, to show what the rounding alone costs."""

    def rounded(projection: ops.Projection) -> ops.Projection:
        steps = weight_steps(projection.weights)
        return projection.but(weights=(np.rint(projection.weights / steps) * steps).astype(np.float32))

    return layer.but(projections={role: rounded(projection) for role, projection in layer.projections.items()})


def with_int8_projections(layer: ops.Recurrent) -> ops.Recurrent:
    of_input, of_state = (128, layer.source.scale, layer.source.zero_point), (ops.STATE_STEPS, 1 / ops.STATE_STEPS, 0)
    return layer.but(
        projections={
            role: _in_int8(projection, *(of_input if role == "incoming" else of_state))
            for role, projection in layer.projections.items()
        }
    )


def _in_int8(projection: ops.Projection, largest_input: int, scale: float, zero_point: int) -> ops.Projection:
    """The shift is the least with which no input can take a sum past its limit."""
    steps = weight_steps(projection.weights)
    weights = np.rint(projection.weights / steps)
    largest_sum = max(largest_input * np.abs(weights).sum(1).max(), 1)
    shift, gains = max(1, math.ceil(math.log2(largest_sum / (ops.LARGEST_SUM - 1)))), steps.ravel() * scale
    bias = projection.bias - zero_point * weights.sum(1) * gains
    return ops.Projection(
        weights.astype(np.int8), bias.astype(np.float32), (gains * 2**shift).astype(np.float32), shift
    )
