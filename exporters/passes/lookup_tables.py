"""Joins each run of element-wise steps on one value, such as GELU or `1 / sqrt(x + epsilon)`, into one table."""

from exporters.graph import Graph, Node, ops


def _is_pointwise(node: Node) -> bool:
    return isinstance(node, ops.Activation | ops.Binary) or (isinstance(node, ops.Affine) and not node.varies_along)


def join_functions(graph: Graph) -> Graph:
    arguments: dict[Node, Node] = {}  # for each node, the earliest one of whose values it is a function
    for node in graph.nodes:
        found = {arguments[source] for source in node.inputs}
        arguments[node] = found.pop() if _is_pointwise(node) and len(found) == 1 else node

    rebuilt: dict[Node, Node] = {}

    def joined(old: Node) -> Node | None:
        argument = arguments[old]
        read_outside = old is graph.output or any(arguments[reader] is not argument for reader in graph.readers[old])
        if argument is old or not read_outside:
            return None
        steps = Graph((argument,), old).nodes
        nonlinear = [step for step in steps[1:] if not isinstance(step, ops.Affine)]
        if len(nonlinear) < 2 and not any(step.float_only for step in nonlinear):
            return None
        name = old.name or next((step.name for step in reversed(steps[1:]) if step.name), "")
        return ops.LookupTable((rebuilt[argument],), old.shape, name, steps=tuple(steps))

    return graph.map(lambda old, node: rebuilt.setdefault(old, joined(old) or node))
