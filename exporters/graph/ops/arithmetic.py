"""Sums and products: value by value with broadcasting, and of two matrices."""

import numpy as np

from exporters.graph.node import Node, with_fields
from exporters.graph.ops.activations import Fusing, PerStep
from exporters.graph.ops.ports import const


class Binary(Fusing, PerStep):
    """Takes two inputs."""

    has_int16_kernel = True


class Add(Binary):
    def compute(self, *values: np.ndarray) -> np.ndarray:
        return self.activated(values[0] + values[1])

    @property
    def finest_scale(self) -> float:
        return max(term.scale for term in self.inputs) / (2**12 if self.source.bits == 16 else 2**18)


class Mul(Binary):
    def compute(self, *values: np.ndarray) -> np.ndarray:
        return self.activated(values[0] * values[1])

    @property
    def finest_scale(self) -> float:
        return self.inputs[0].scale * self.inputs[1].scale / (0.25 if self.source.bits == 16 else 256)


def binary(operator: type[Binary], left: Node, right: Node, name: str = "") -> Binary:
    return operator((left, right), np.broadcast_shapes(left.shape, right.shape), name)


class MatMul(Node):
    """`(1, matrices, rows, depth)` by `(1, matrices, columns, depth)`."""

    symmetric_inputs, finest_scale = (1,), Mul.finest_scale

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0] @ values[1].swapaxes(-1, -2)

    @property
    def macs(self) -> int:
        return self.size * self.source.shape[-1]


def matmul(left: Node, right: Node, name: str = "") -> MatMul:
    return MatMul((left, right), (*left.shape[:3], right.shape[2]), name)


@with_fields
class Affine(Node):
    """`source * gain + shift`, with both constants kept as small as broadcasting allows."""

    gain: np.ndarray
    shift: np.ndarray

    def compute(self, *values: np.ndarray) -> np.ndarray:
        return values[0] * self.gain + self.shift

    @property
    def varies_along(self) -> set[int]:
        return {axis for axis, size in enumerate(np.broadcast_shapes(self.gain.shape, self.shift.shape)) if size > 1}


def affine(source: Node, gain: np.ndarray | float = 1.0, shift: np.ndarray | float = 0.0, name: str = "") -> Affine:
    gain, shift = (compact(np.asarray(value, np.float32), len(source.shape)) for value in (gain, shift))
    return Affine((source,), source.shape, name, gain=gain, shift=shift)


def spelt_out(node: Affine) -> Node:
    """As a product and a sum with constants."""
    result = node.source
    if (node.gain != 1).any():
        result = binary(Mul, result, const(node.gain), node.name)
    return binary(Add, result, const(node.shift), node.name) if node.shift.any() else result


def compact(value: np.ndarray, rank: int) -> np.ndarray:
    """With `rank` axes, of which those along which nothing changes are 1 long."""
    value = value.reshape((1,) * (rank - value.ndim) + value.shape)
    for axis in range(rank):
        first = value.take([0], axis)
        value = first if (value == first).all() else value
    return value
