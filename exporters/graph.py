"""The graph that every stage of an export reads and returns.

A node is one operator and its one output. Whatever computes does so on `(1, height, time, channels)`.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

Shape = tuple[int, ...]
Pair = tuple[int, int]

HEIGHT, TIME, CHANNELS = 1, 2, 3
EACH_STEP = "(each step)"  # in the names of nodes that an unrolled layer repeats
ACTIVATIONS = ("relu", "relu6", "leaky_relu", "elu", "logistic", "tanh", "hard_swish")


@dataclass(frozen=True)
class Quantisation:
    scale: float
    zero_point: int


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


def _nothing() -> np.ndarray:
    return np.zeros(0, np.float32)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    op: str
    inputs: tuple["Node", ...]
    shape: Shape
    name: str = ""
    quant: Quantisation | None = None
    half: bool = False  # held as float16, which only the native engine can do
    integer: bool = False  # int32 positions, which a `pick` reads as a gather reads its index
    # conv: (outputs, height, time, inputs in a group); affine: the scale; const: the value
    weights: np.ndarray = field(default_factory=_nothing)
    bias: np.ndarray = field(default_factory=_nothing)
    weight_scales: np.ndarray = field(default_factory=_nothing)  # of an int8 conv, one for each output
    window: Window = Window()
    groups: int = 1
    activation: str = "none"  # relu or relu6, fused into conv, add, mul or a pool
    alpha: float = 0.0  # of leaky_relu
    axis: int = 0  # of concat, gather and pick
    index: np.ndarray = field(default_factory=_nothing)  # of gather and layout: where each value comes from
    pads: tuple[Pair, ...] = ()
    slices: tuple[slice, ...] = ()
    perm: Shape = ()

    def but(self, **changes: Any) -> "Node":
        return dataclasses.replace(self, **changes)

    @property
    def source(self) -> "Node":
        return self.inputs[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def item_bytes(self) -> int:
        return 1 if self.quant else 2 if self.half else 4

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
        return self.size * self.weights[0].size if self.op == "conv" else 0

    @property
    def is_pointwise_conv(self) -> bool:
        return self.op == "conv" and self.groups == 1 and self.window == Window()

    def __repr__(self) -> str:
        return f"{self.op} {self.name!r} {self.shape}"


@dataclass(frozen=True)
class Graph:
    inputs: tuple[Node, ...]
    output: Node

    @cached_property
    def nodes(self) -> list[Node]:
        """In running order: depth first, so that one branch ends before the next takes memory."""
        order = dict.fromkeys(self.inputs)
        pending = [self.output]  # a loop, since an unrolled LSTM is deeper than Python's stack
        while pending:
            waiting_for = next((source for source in pending[-1].inputs if source not in order), None)
            if waiting_for:
                pending.append(waiting_for)
            else:
                order[pending.pop()] = None
        return list(order)

    @cached_property
    def readers(self) -> dict[Node, list[Node]]:
        readers: dict[Node, list[Node]] = {node: [] for node in self.nodes}
        for node in self.nodes:
            for source in node.inputs:
                readers[source].append(node)
        return readers

    @property
    def results(self) -> tuple[Node, ...]:
        """A graph with several outputs ends in an `outputs` node, which only lists them."""
        return self.output.inputs if self.output.op == "outputs" else (self.output,)

    @property
    def macs(self) -> int:
        return sum(node.macs for node in self.nodes)

    def map(self, change: Callable[[Node, Node], Node | None]) -> "Graph":
        """Rebuild from the inputs on. `change` gets each node as it was, and as it is on its rebuilt inputs."""
        rebuilt: dict[Node, Node] = {}
        for old in self.nodes:
            inputs = tuple(rebuilt[source] for source in old.inputs)
            node = old if inputs == old.inputs else old.but(inputs=inputs)
            rebuilt[old] = change(old, node) or node
        return Graph(tuple(rebuilt[node] for node in self.inputs), rebuilt[self.output])

    def replace(self, replacements: dict[Node, Node]) -> "Graph":
        return self.map(lambda old, _: replacements.get(old))


# A rule returns a node's replacement, or None. Its second argument says whether a node has several readers.
Shared = Callable[[Node], bool]
Rule = Callable[[Node, Shared], Node | None]


def rewrite(graph: Graph, *rules: Rule) -> Graph:
    """Apply the rules until none matches."""
    while True:
        rewritten = _rewrite_once(graph, rules)
        if rewritten.output is graph.output:
            return graph
        graph = rewritten


def _rewrite_once(graph: Graph, rules: tuple[Rule, ...]) -> Graph:
    extra_readers: Counter[Node] = Counter()

    def change(old: Node, node: Node) -> Node:
        matches = (rule(node, lambda other: extra_readers[other] > 0) for rule in rules)
        node = next(filter(None, matches), node)
        extra_readers[node] += max(0, len(graph.readers[old]) - 1)
        return node

    return graph.map(change)


def with_unique_names(graph: Graph) -> Graph:
    seen: Counter[str] = Counter()

    def rename(_: Node, node: Node) -> Node:
        name = node.name.replace("@", " at ") or node.op  # tiling gives @ a meaning
        seen[name] += 1
        return node.but(name=name if seen[name] == 1 else f"{name}#{seen[name]}")

    return graph.map(rename)
