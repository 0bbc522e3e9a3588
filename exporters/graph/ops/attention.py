"""Scaled dot-product attention as one operator, so that no engine stores its scores."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from exporters.graph.dependence import NotLocalError
from exporters.graph.node import CHANNELS, TIME, LayerField, Node, Shape, with_fields

# Within these, every sum of the int8 form is a whole number that float32 holds exactly.
MAX_ATTENTION_DEPTH, MAX_ATTENTION_KEYS = 512, 4_096
SCORE_STEPS = 64  # in int8, a score is rounded to this many steps for each factor of e in its weight
_EXACT_IN_FLOAT, _LARGEST_LEVEL, _LARGEST_BASE = 2**24, 128, 128


@dataclass(frozen=True)
class ScoreBias:
    """What is added to the scores, such as a mask. Each row of it is a run of `values`, and rows may overlap."""

    values: np.ndarray
    first: int  # where the first head's first row starts
    head_stride: int
    row_stride: int

    @staticmethod
    def holding(bias: np.ndarray) -> "ScoreBias":
        """Packs `(heads, queries, keys)`. A causal mask or a bias by distance needs one value for each distance."""
        heads = bias[:1] if (bias == bias[0]).all() else bias
        if (heads == heads[:, :1]).all():
            runs, first, row_stride = heads[:, 0], 0, 0
        elif (heads[:, 1:, 1:] == heads[:, :-1, :-1]).all():
            runs, first, row_stride = np.hstack([heads[:, :0:-1, 0], heads[:, 0]]), bias.shape[1] - 1, -1
        else:
            runs, first, row_stride = heads.reshape(len(heads), -1), 0, bias.shape[2]
        return ScoreBias(runs.astype(np.float32).ravel(), first, runs.shape[1] if len(runs) > 1 else 0, row_stride)

    def offsets(self, shape: Shape) -> np.ndarray:
        """Gives each score's place in `values`, counted from `first`."""
        heads, rows, columns = np.indices(shape, sparse=True)
        return heads * self.head_stride + rows * self.row_stride + columns

    def unpacked(self, shape: Shape) -> np.ndarray:
        return self.values[self.first + self.offsets(shape)]


@with_fields
class Attention(Node):
    """`softmax(gain * queries . keys + bias) . values` for each head. All are `(1, 1, tokens, heads * size)`.

    In int8 both products are exact sums, and the softmax is a lookup table of 14-bit weights, which are normalised
    after they have weighed the values. backends/tflite/attention.py defines that arithmetic.
    """

    heads: int
    gain: float = 1.0
    bias: ScoreBias | None = None

    def compute(self, *values: np.ndarray) -> np.ndarray:
        queries, keys, given = (x.reshape(x.shape[TIME], self.heads, -1).swapaxes(0, 1) for x in values)
        scores = (queries * np.float32(self.gain)) @ keys.swapaxes(1, 2)
        if self.bias:
            scores += self.bias.unpacked(self.score_shape)
        return (special.softmax(scores, -1) @ given).swapaxes(0, 1).reshape(self.shape)

    def receptive_field(self, axis: int) -> LayerField:
        raise NotLocalError("its attention spans the window")

    @property
    def score_shape(self) -> Shape:
        return self.heads, self.shape[TIME], self.inputs[1].shape[TIME]

    @property
    def depth(self) -> int:
        """The size of one head's query or key."""
        return self.source.shape[CHANNELS] // self.heads

    @property
    def width(self) -> int:
        """The size of one head's value."""
        return self.shape[CHANNELS] // self.heads

    @property
    def macs(self) -> int:
        return int(np.prod(self.score_shape)) * (self.depth + self.width)

    @property
    def score_gain(self) -> float:
        """What a product of a query and a key is multiplied by, as stored. In int8 the result is in steps."""
        steps = SCORE_STEPS * self.source.scale * self.inputs[1].scale if self.quant else 1.0
        return float(np.float32(self.gain * steps))

    @property
    def stored_bias(self) -> np.ndarray:
        """The bias's values, in the unit of `score_gain`."""
        assert self.bias
        return self.bias.values * np.float32(SCORE_STEPS if self.quant else 1)

    @property
    def weight_base(self) -> int:
        """An int8 weight has two digits in this base, each of which can weigh all values exactly in float32."""
        room = _EXACT_IN_FLOAT // (_LARGEST_LEVEL * self.score_shape[2])
        return min(_LARGEST_BASE, 1 << (room.bit_length() - 1))

    @property
    def weight_table(self) -> np.ndarray:
        """The int8 weights by score, from one that rounds to 0 up to that of a row's highest score."""
        top = self.weight_base**2 - 1
        below = np.arange(int(SCORE_STEPS * np.log(2 * top)) + 1, -1, -1)
        return np.rint(top * np.exp(-below / SCORE_STEPS)).astype(np.int16)
