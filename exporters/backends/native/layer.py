"""One timed step of a native model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from exporters.backends.native.constants import Constants, literal
from exporters.graph import Node, Shape, ops


@dataclass(frozen=True)
class Site:
    """Where a layer's operands are, as C expressions."""

    constants: Constants
    inputs: list[str]
    output: str
    scratch: str
    half_input: bool


@dataclass(frozen=True)
class Layer:
    name: str
    inputs: tuple[Node, ...]
    output: Node
    emit: Callable[[Site], list[str]]
    scratch_bytes: int = 0
    in_place: bool = False  # the output may overwrite the first input
    reads_half: bool = False  # it can take its input as float16


def call(function: str, *arguments: Any) -> str:
    return f"{function}({', '.join(map(literal, arguments))});"


def activation_name(kind: str) -> str:
    return f"SM_{kind.upper()}"


def geometry(node: ops.Sliding) -> dict[str, Any]:
    window = node.window
    slides = [(window.kernel[i], window.stride[i], window.dilation[i], window.pads[i][0]) for i in (0, 1)]
    return {"in": node.source.shape[1:], "out": node.shape[1:], "height": slides[0], "time": slides[1]}


def strides_of(shape: Shape, unit: int = 1) -> list[int]:
    strides = [unit]
    for size in shape[:0:-1]:
        strides.insert(0, strides[0] * size)
    return strides


Loop = tuple[int, int, int]  # a count, and its stride in each of two tensors


def merged_loops(counts: Shape, first: list[int], second: list[int]) -> list[Loop]:
    """As few and as long loops as possible."""
    loops: list[Loop] = []
    for count, a, b in zip(counts, first, second, strict=True):
        if loops and loops[-1][1:] == (count * a, count * b):
            loops[-1] = (loops[-1][0] * count, a, b)
        elif count > 1:
            loops.append((count, a, b))
    return loops


def walk(loops: list[Loop]) -> dict[str, Any]:
    """An sm_walk."""
    counts, first, second = zip(*[(1, 0, 0)] * (4 - len(loops)), *loops, strict=True)
    return {"counts": counts, "first": first, "second": second}
