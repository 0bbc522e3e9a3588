"""Tensors that write their own arithmetic as builtins, and WHILE loops over the rows of one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from exporters.backends.tflite.subgraph import Subgraph
from exporters.frontends.tflite.schema import new_table
from exporters.graph import Quantisation, Shape

_LONGEST_SINGLE_LOOP = 64
_OPTIONS = {"ADD": "AddOptions", "SUB": "SubOptions", "MUL": "MulOptions", "DIV": "DivOptions"}


@dataclass(frozen=True)
class Value:
    graph: Subgraph
    place: int
    shape: Shape
    dtype: Any = np.float32
    quant: Quantisation | None = None

    def new(self, name: str = "", **changes: Any) -> "Value":
        """Another tensor like this one."""
        like = replace(self, **changes)
        scaling = ([like.quant.scale], like.quant.zero_point) if like.quant else ()
        return replace(like, place=like.graph.tensor(like.shape, like.dtype, name, *scaling))

    def constant(self, value: Any, dtype: Any = None, quant: Quantisation | None = None) -> "Value":
        array, scaling = np.asarray(value, dtype), ([quant.scale], quant.zero_point) if quant else ()
        widened = np.float32 if array.dtype == np.float16 else array.dtype.type
        return Value(self.graph, self.graph.constant(array, *scaling), array.shape, widened, quant)

    def then(self, builtin: str, *others: "Value", options: Any = None, version: int = 1, **changes: Any) -> "Value":
        """The output of an operator whose first input this is; `changes` say how the two differ."""
        result = self.new(**changes)
        self.graph.operator(builtin, version, [x.place for x in (self, *others)], [result.place], options)
        return result

    def combined(self, builtin: str, other: "Value | np.ndarray | float") -> "Value":
        if not isinstance(other, Value):
            other = self.constant(np.reshape(other, (1,) * (len(self.shape) - 1) + (-1,)), np.float32)
        options = new_table(_OPTIONS[builtin]) if builtin in _OPTIONS else None
        return self.then(builtin, other, options=options, dtype=np.bool_ if builtin == "LESS" else self.dtype)

    def __add__(self, other: "Value | np.ndarray | float") -> "Value":
        return self.combined("ADD", other)

    def __mul__(self, other: "Value | np.ndarray | float") -> "Value":
        return self.combined("MUL", other)

    def reshaped(self, *shape: int) -> "Value":
        return self if shape == self.shape else self.then("RESHAPE", self.constant(shape, np.int32), shape=shape)

    def part(self, axis: int, start: int, stop: int) -> "Value":
        begin, shape = [0, 0], list(self.shape)
        begin[axis], shape[axis] = start, stop - start
        if tuple(shape) == self.shape:
            return self
        bounds = (self.constant(values, np.int32) for values in (begin, shape))
        return self.then("SLICE", *bounds, shape=tuple(shape), version=2)


# A step takes one row and the state. It gives the next state, and a row to keep or None.
Step = Callable[[Value, list[Value]], tuple[list[Value], Value | None]]


def scan(rows: Value, state: list[Value], step: Step, backward: bool) -> tuple[list[Value], Value | None]:
    """The last state, and the rows that were kept, in the order of `rows`. All tensors have two axes.

    WHILE copies all that it carries at every turn, so a long scan is a loop over chunks with a loop inside it. Where
    the chunks do not come out even, the one that is taken first is padded, and its loop starts after the padding.
    """
    count, width = rows.shape
    if count <= _LONGEST_SINGLE_LOOP:
        return _loop(rows, _counter(rows, 0), state, step, backward)
    length = math.isqrt(count - 1) + 1
    chunks = math.ceil(count / length)
    spare = chunks * length - count
    if spare:
        pads = rows.constant([(0, spare) if backward else (spare, 0), (0, 0)], np.int32)
        rows = rows.then("PAD", pads, shape=(chunks * length, width), version=2)

    def take_chunk(chunk: Value, carried: list[Value]) -> tuple[list[Value], Value | None]:
        first, *state = carried
        state, kept = _loop(chunk.reshaped(length, width), first, state, step, backward)
        return [first * 0.0, *state], kept and kept.reshaped(1, math.prod(kept.shape))

    carried = [_counter(rows, spare), *state]
    (_, *state), kept = _loop(rows.reshaped(chunks, length * width), _counter(rows, 0), carried, take_chunk, backward)
    first = 0 if backward else spare
    return state, kept and kept.reshaped(chunks * length, kept.shape[1] // length).part(0, first, first + count)


def _counter(beside: Value, first: int) -> Value:
    """In float, since the pinned library cannot add int32."""
    return beside.constant([first], np.float32)


def _loop(
    rows: Value, first: Value, state: list[Value], step: Step, backward: bool
) -> tuple[list[Value], Value | None]:
    outer, (count, width), carried = rows.graph, rows.shape, [first, rows, *state]
    test, body = Subgraph("test", outer), Subgraph("step", outer)
    inputs = [value.new(graph=body) for value in carried]
    turn, all_rows, *before = inputs
    index = (turn * -1.0 + (count - 1) if backward else turn).then("CAST", dtype=np.int32)
    row = all_rows.then("GATHER", index, options=new_table("GatherOptions"), shape=(1, width))
    after, kept = step(row, before)
    outputs = [turn + 1.0, all_rows, *after]
    if kept:
        history = kept.new(shape=(count, kept.shape[1]))
        carried.append(_blank(replace(history, graph=outer)))
        inputs.append(history)
        outputs.append(_shifted_in(history, kept, backward))
    _set_ends(body, inputs, outputs)
    tested = [value.new(graph=test) for value in carried]
    _set_ends(test, tested, [tested[0].combined("LESS", count)])

    results = [value.new() for value in carried]
    options = new_table("WhileOptions", condSubgraphIndex=test.number, bodySubgraphIndex=body.number)
    outer.operator("WHILE", 1, [value.place for value in carried], [value.place for value in results], options)
    return results[2 : 2 + len(state)], results[-1] if kept else None


def _blank(like: Value) -> Value:
    """Filled when it runs, so that the file does not grow with it."""
    sizes, zero = like.constant(like.shape, np.int32), like.constant(0, like.dtype, like.quant)
    return sizes.then("FILL", zero, version=3, shape=like.shape, dtype=like.dtype, quant=like.quant)


def _shifted_in(history: Value, row: Value, backward: bool) -> Value:
    """The pinned library cannot write into a tensor, so the new row pushes out one at the far end."""
    count = history.shape[0]
    if count == 1:
        return row.then("RESHAPE", row.constant(row.shape, np.int32))
    first, second = (row, history.part(0, 0, count - 1)) if backward else (history.part(0, 1, count), row)
    return first.then("CONCATENATION", second, options=new_table("ConcatenationOptions"), shape=history.shape)


def _set_ends(graph: Subgraph, inputs: Sequence[Value], outputs: Sequence[Value]) -> None:
    graph.table.inputs, graph.table.outputs = ([value.place for value in values] for values in (inputs, outputs))
