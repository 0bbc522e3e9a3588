"""A node is one operator and its one output. Whatever computes does so on `(1, height, time, channels)`."""

import dataclasses
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np

from exporters.graph.dependence import NotLocalError, Picks

Shape = tuple[int, ...]
Pair = tuple[int, int]
AnyNode = TypeVar("AnyNode", bound="Node")

HEIGHT, TIME, CHANNELS = 1, 2, 3


@dataclass(frozen=True)
class Quantisation:
    scale: float
    zero_point: int
    bits: int = 8  # or 16, with a zero point of 0

    @property
    def dtype(self) -> type[np.signedinteger]:
        return np.int8 if self.bits == 8 else np.int16

    def levels(self, values: np.ndarray) -> np.ndarray:
        """Rounds real values to the nearest levels that there are."""
        limits = np.iinfo(self.dtype)
        return (np.rint(values / self.scale) + self.zero_point).clip(limits.min, limits.max).astype(self.dtype)


@dataclass(frozen=True)
class Window:
    """How a kernel slides, along height and then time."""

    kernel: Pair = (1, 1)
    stride: Pair = (1, 1)
    dilation: Pair = (1, 1)
    pads: tuple[Pair, Pair] = ((0, 0), (0, 0))

    def span(self, axis: int) -> int:
        return (self.kernel[axis] - 1) * self.dilation[axis] + 1

    def outputs(self, axis: int, size: int) -> int:
        return (size + sum(self.pads[axis]) - self.span(axis)) // self.stride[axis] + 1

    def same_pads(self, axis: int, size: int) -> Pair:
        """TensorFlow's SAME padding: the odd sample goes last."""
        total = max(0, (math.ceil(size / self.stride[axis]) - 1) * self.stride[axis] + self.span(axis) - size)
        return total // 2, total - total // 2

    def with_same_pads(self, shape: Shape) -> "Window":
        return self.but(pads=(self.same_pads(0, shape[HEIGHT]), self.same_pads(1, shape[TIME])))

    @property
    def padded(self) -> bool:
        return self.pads != ((0, 0), (0, 0))

    def but(self, **changes: Any) -> "Window":
        return dataclasses.replace(self, **changes)


@dataclass(frozen=True)
class LayerField:
    """An operator's receptive field along time.

    It first `picks` positions of its inputs, or takes them all. Each `span` of those, one every `stride`, then `yields`
    outputs. Streaming, tiling and the desktop all work from this.
    """

    axis: int  # where time lies in the output
    picks: Picks | None = None
    span: int = 1
    stride: int = 1
    yields: int = 1
    only_picks: bool = False  # it does nothing else

    def positions(self, start: int, stop: int) -> np.ndarray:
        """Gives the places among its picks that outputs `start` to `stop` need. Both are multiples of `yields`."""
        return np.arange(start // self.yields * self.stride, (stop // self.yields - 1) * self.stride + self.span)


def replaced(items: tuple[Any, ...], place: int, item: Any) -> tuple[Any, ...]:
    return (*items[:place], item, *items[place + 1 :])


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def with_fields(operator: type[AnyNode]) -> type[AnyNode]:
    """Marks an operator class that adds fields. Nodes are immutable, and equal only to themselves."""
    return dataclass(frozen=True, eq=False, repr=False, kw_only=True)(operator)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    inputs: tuple["Node", ...]
    shape: Shape
    name: str = ""
    quant: Quantisation | None = None
    half: bool = False  # held as float16, which only the native engine can do

    keeps_scale: ClassVar[bool] = False  # in int8, the output has its input's quantisation
    fixed_scale: ClassVar[Quantisation | None] = None  # TFLite prescribes this quantisation for the output
    passes_gain: ClassVar[bool] = False  # a positive factor on the input becomes the same factor on the output
    always_float: ClassVar[bool] = False  # in an int8 model it is a float island
    has_int16_kernel: ClassVar[bool] = False  # if not, and unless it only moves values, int16 leaves it in float
    only_reorders: ClassVar[bool] = False  # its output holds each value of its input once, and nothing else
    symmetric_inputs: ClassVar[tuple[int, ...]] = ()  # in int8, the inputs at these places need a zero point of 0
    float_only: ClassVar[bool] = False  # the Arduino library has no int8 form of its builtin
    positive_only: ClassVar[bool] = False  # it is not finite at zero or below, where int8 rounding can put its input
    saturation: ClassVar[tuple[float, float] | None] = None  # inputs beyond these all give one int8 output

    def compute(self, *values: np.ndarray) -> np.ndarray:
        """The float reference: the output for these values of the inputs."""
        raise NotImplementedError(self.kind)

    def receptive_field(self, axis: int) -> LayerField:
        """Says which inputs an output needs, where time is `axis` of the inputs. By default it may be all of them."""
        raise NotLocalError("its receptive field is unknown")

    def picking(self, axis: int, index: np.ndarray) -> Self:
        """Gives the same operator with other picks, for inputs that were cut along `axis`. Most pick nothing."""
        return self

    @property
    def can_tile(self) -> bool:
        """Whether the tiler may compute it for one stretch of time after another."""
        return False

    @property
    def only_moves(self) -> bool:
        """Whether its values are some of its inputs' values, so that it rounds nothing."""
        return self.keeps_scale

    @property
    def finest_scale(self) -> float:
        """The least output scale whose multiplier TFLite Micro accepts. Only nearly dead layers come near it."""
        return 0.0

    @property
    def stored(self) -> "Node":
        """The node whose memory holds this one's values."""
        return self

    def with_constants(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Applies `change` to each constant that it can store at another float precision."""
        return self

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def recast(self, operator: type[AnyNode], **fields: Any) -> AnyNode:
        """Another operator in this node's place, with its inputs, shape, name and quantisation."""
        return operator(**{own.name: getattr(self, own.name) for own in dataclasses.fields(Node)} | fields)

    @property
    def kind(self) -> str:
        """The operator's name for people: max_pool for a MaxPool."""
        return re.sub(r"(?<!^)(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def source(self) -> "Node":
        return self.inputs[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bits(self) -> int | None:
        """The width of its levels, or None if it is not quantised."""
        return self.quant.bits if self.quant else None

    @property
    def dtype(self) -> type:
        return self.quant.dtype if self.quant else np.float16 if self.half else np.float32

    @property
    def item_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def nbytes(self) -> int:
        return self.size * self.item_bytes

    @property
    def scale(self) -> float:
        return self.quant.scale if self.quant else 1.0

    @property
    def zero_point(self) -> int:
        return self.quant.zero_point if self.quant else 0

    @property
    def macs(self) -> int:
        return 0

    @property
    def weight_count(self) -> int:
        return 0

    def __repr__(self) -> str:
        return f"{self.kind} {self.name!r} {self.shape}"
