"""Static memory planning: buffers whose lives do not overlap share bytes."""

from dataclasses import dataclass

from exporters.graph import Graph, Node, ops


@dataclass(eq=False)
class Buffer:
    size: int
    first: int  # the steps during which it is in use
    last: int
    offset: int = 0


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def place(buffers: list[Buffer], alignment: int) -> int:
    """Set every offset, largest buffer first into the lowest gap, and return the bytes needed."""
    placed: list[Buffer] = []
    for buffer in sorted(buffers, key=lambda buffer: -buffer.size):
        neighbours = [other for other in placed if other.first <= buffer.last and buffer.first <= other.last]
        buffer.offset = 0
        for other in sorted(neighbours, key=lambda other: other.offset):
            if buffer.offset + buffer.size <= other.offset:
                break
            buffer.offset = max(buffer.offset, round_up(other.offset + other.size, alignment))
        placed.append(buffer)
    return round_up(max((buffer.offset + buffer.size for buffer in buffers), default=0), alignment)


def _lifetimes(graph: Graph) -> dict[Node, Buffer]:
    """A buffer for each computed node; step numbers are places in `graph.nodes`."""
    buffers = {}
    for step, node in enumerate(graph.nodes):
        if not isinstance(node, ops.Const):
            buffers[node] = Buffer(node.nbytes, 0 if isinstance(node, ops.Input) else step, step)
        for source in node.inputs:
            if source in buffers:
                buffers[source].last = step
    return buffers


def fullest_step(graph: Graph) -> tuple[int, Node]:
    """The most bytes that are ever live, and the node running then."""
    changes = [0] * (len(graph.nodes) + 1)
    for buffer in _lifetimes(graph).values():
        changes[buffer.first] += buffer.size
        changes[buffer.last + 1] -= buffer.size
    live, peak = 0, (0, graph.output)
    for node, change in zip(graph.nodes, changes, strict=False):
        live += change
        if live > peak[0]:
            peak = (live, node)
    return peak
