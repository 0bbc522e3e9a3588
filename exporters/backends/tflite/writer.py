"""Writes a graph as a .tflite, with builtin operators only."""

from exporters.backends.tflite.attention import with_attention_in_steps, write_attention
from exporters.backends.tflite.builtins import BUILTINS
from exporters.backends.tflite.int16_lowering import passes_through_float, write_through_float
from exporters.backends.tflite.loops import Value
from exporters.backends.tflite.lowering import SPELT_OUT, lowered
from exporters.backends.tflite.recurrent import write_recurrent
from exporters.backends.tflite.subgraph import Subgraph
from exporters.frontends.tflite.recurrent import CUSTOM_CODE, record_of
from exporters.frontends.tflite.schema import pack
from exporters.graph import Graph, Node, ops

# Desktop TFLite picks a kernel by version; these are the first that take int8. TFLite Micro ignores them.
_INT8_VERSIONS = {"CONV_2D": 3, "DEPTHWISE_CONV_2D": 3, "RESHAPE": 1, "ELU": 1, "HARD_SWISH": 1}


def needs_pad_operator(node: ops.Sliding) -> bool:
    """A convolution can itself pad only as SAME does."""
    return node.window.padded and node.window != node.window.with_same_pads(node.source.shape)


def _with_explicit_pads(graph: Graph) -> Graph:
    def change(_: Node, node: Node) -> Node | None:
        if not isinstance(node, ops.Sliding) or not needs_pad_operator(node):
            return None
        return node.but(inputs=(ops.pad_for(node.source, node.window),), window=node.window.but(pads=((0, 0), (0, 0))))

    return graph.map(change)


def _kept_in_rows(graph: Graph) -> set[Node]:
    """Dense layers whose readers need no four axes. With more than two, the library runs one at half the speed."""
    dense = {node for node in graph.nodes if isinstance(node, ops.Conv) and node.fully_connected}
    return {
        node
        for node in dense - set(graph.results)
        if all(reader in dense or isinstance(reader, ops.Reshape) for reader in graph.readers[node])
    }


def write_graph(graph: Graph, to_read_back: bool = False) -> bytes:
    """A file `to_read_back` is never run, so it has no loops: a recurrent layer stays one operator there."""
    graph = with_attention_in_steps(graph) if to_read_back else graph
    return pack(_Writer(lowered(_with_explicit_pads(graph)), to_read_back).model)


class _Writer(Subgraph):
    def __init__(self, graph: Graph, to_read_back: bool) -> None:
        super().__init__()
        self._places: dict[Node, int] = {}
        self._in_rows = _kept_in_rows(graph)
        for node in graph.nodes:
            if isinstance(node, ops.Recurrent):
                self._places[node] = self._record(node) if to_read_back else write_recurrent(node, self._inputs(node))
            elif isinstance(node, ops.Attention):
                self._places[node] = write_attention(node, self._inputs(node))
            elif type(node) in SPELT_OUT:
                self._places[node] = SPELT_OUT[type(node)](self, node, self._places[node.source])
            elif not isinstance(node, ops.Outputs):
                self._places[node] = self._write(node)
        self.table.inputs = [self._places[node] for node in graph.inputs]
        self.table.outputs = [self._places[node] for node in graph.results]

    def _write(self, node: Node) -> int:
        if isinstance(node, ops.Const):
            return self.constant(node.value, [node.scale] if node.quant else [], node.zero_point)
        rows = (node.size // node.shape[-1], node.shape[-1])
        place = self.output_of(node.but(shape=rows) if node in self._in_rows else node)
        if not isinstance(node, ops.Input):
            builtin = BUILTINS[node](node)
            constants = [
                self.constant(operand.value, operand.scales, axis=operand.axis) for operand in builtin.constants
            ]
            version = _INT8_VERSIONS.get(builtin.name, 2) if node.quant or builtin.name == "DEQUANTIZE" else 1
            inputs = [self._places[source] for source in node.inputs]
            inputs = constants + inputs if builtin.constants_first else inputs + constants
            if passes_through_float(node):
                write_through_float(self, node, builtin.name, builtin.options, inputs, place)
            else:
                self.operator(builtin.name, version, inputs, [place], builtin.options)
        return place

    def _inputs(self, node: Node) -> list[Value]:
        return [Value(self, self._places[x], x.shape, x.dtype, x.quant) for x in node.inputs]

    def _record(self, node: ops.Recurrent) -> int:
        (options, arrays), place = record_of(node), self.tensor(node.shape, name=node.name)
        inputs = [*(self._places[source] for source in node.inputs), *map(self.constant, arrays)]
        self.custom_operator(CUSTOM_CODE, inputs, [place], options)
        return place
