"""Refuses a .tflite operator if its translator passed over one of its options or inputs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.tflite.file import SHAPE_OPERANDS, Operator, Tensor

# The shapes and types that the file states for each tensor show all that these options say.
_SHOWN_BY_TENSORS = {
    *("newShape", "squeezeDims", "keepDims", "keepNumDims", "depthMultiplier", "numSplits", "num", "valuesCount"),
    *("inDataType", "outDataType", "outType", "outputType", "quantizedBiasType"),
}
# These choose how a kernel rounds, and not what it computes.
_ROUNDING = {"asymmetricQuantizeInputs", "potScaleInt16"}
_UNPACKED_WITH_THE_FILE = {"condSubgraphIndex", "bodySubgraphIndex"}
# By operator, further options and places of inputs that a translator may take from the output's shape instead.
_SIZES: dict[str, tuple[str | int, ...]] = {
    "TRANSPOSE_CONV": ("padding", "strideH", "strideW"),
    "STRIDED_SLICE": ("beginMask", "endMask", "shrinkAxisMask", "ellipsisMask", 2, 3),
    "EXPAND_DIMS": (1,),
    "SLICE": (2,),
    "SPLIT_V": (1,),
    "FlexTensorListReserve": (0, 1),
    "FlexTensorListStack": (1,),
}


class _TrackedOptions:
    def __init__(self, options: Any, read: set[str | int]) -> None:
        self._options, self._read = options, read

    def __getattr__(self, name: str) -> Any:
        self._read.add(name)
        return getattr(self._options, name)


@dataclass(frozen=True, eq=False)
class TrackedOperator(Operator):
    """An operator that remembers which of its options and inputs were asked for."""

    stored_options: Any = None
    read: set[str | int] = field(default_factory=set)

    def optional(self, place: int) -> Tensor | None:
        self.read.add(place)
        return super().optional(place)

    def require_all_read(self) -> None:
        """An option at the schema's default passes, since a translator that does not ask has the default built in."""
        known = {*self.read, *_SHOWN_BY_TENSORS, *_ROUNDING, *_UNPACKED_WITH_THE_FILE}
        known |= {SHAPE_OPERANDS.get(self.kind, ""), *_SIZES.get(self.kind, ())}
        defaults = vars(type(self.stored_options)()) if self.stored_options else {}
        unread = [
            f"option {name}"
            for name, default in defaults.items()
            if name not in known and not np.array_equal(getattr(self.stored_options, name), default)
        ]
        unread += [f"input {place + 1}" for place, tensor in enumerate(self.inputs) if tensor and place not in known]
        if unread:
            raise UnsupportedError(f"its {' and '.join(unread)} cannot be translated")


def tracked(operator: Operator) -> TrackedOperator:
    read: set[str | int] = set()
    options = operator.options and _TrackedOptions(operator.options, read)
    fields: dict[str, Any] = vars(operator) | {"options": options}
    return TrackedOperator(**fields, stored_options=operator.options, read=read)
