"""A whole graph, and how passes make a changed copy of one."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from exporters.graph.node import Node
from exporters.graph.ops.ports import Outputs


@dataclass(frozen=True)
class Graph:
    inputs: tuple[Node, ...]
    output: Node

    @cached_property
    def nodes(self) -> list[Node]:
        """In running order: depth first, so that one branch ends before the next takes memory."""
        order = dict.fromkeys(self.inputs)
        pending = [self.output]  # a loop, since a graph can be deeper than Python's stack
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
        end = self.output
        return end.inputs[end.first :] + end.inputs[: end.first] if isinstance(end, Outputs) else (end,)

    @property
    def macs(self) -> int:
        return sum(node.macs for node in self.nodes)

    @property
    def weight_count(self) -> int:
        return sum(node.weight_count for node in self.nodes)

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
        name = node.name.replace("@", " at ") or node.kind  # tiling gives @ a meaning
        seen[name] += 1
        return node.but(name=name if seen[name] == 1 else f"{name}#{seen[name]}")

    return graph.map(rename)
