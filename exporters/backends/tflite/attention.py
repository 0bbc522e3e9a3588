"""Writes attention as builtins: a loop over the heads, around a loop over a few queries at a time.

In int8 these define the layer's result, and attention.c gives the same bytes. No builtin returns a 32-bit sum, so the
whole numbers are held in float here, and kept small enough to be exact in any order.
"""

import numpy as np

from exporters.backends.tflite.loops import Step, Value, scan
from exporters.frontends.tflite.schema import FUSED_ACTIVATIONS, new_table
from exporters.graph import Graph, Node, Shape, ops

_SCORES_AT_ONCE = 1_024


def write_attention(layer: ops.Attention, inputs: list[Value]) -> int:
    """Gives the place of the layer's output."""
    heads, rows, columns = layer.score_shape
    block = max(count for count in range(1, max(1, _SCORES_AT_ONCE // columns) + 1) if rows % count == 0)
    queries, keys, values = (
        _transposed(x.reshaped(x.shape[2], heads, x.shape[3] // heads), order)
        for x, order in zip(inputs, ((1, 0, 2), (1, 0, 2), (1, 2, 0)), strict=True)
    )
    bias = layer.bias or ops.ScoreBias(np.zeros(0), 0, 0, 0)

    def take_head(own_queries: Value, state: list[Value]) -> tuple[list[Value], Value]:
        head, *of_all_heads = state
        index = head.then("CAST", dtype=np.int32)
        own = [x.then("GATHER", index, options=new_table("GatherOptions"), shape=(1, x.shape[1])) for x in of_all_heads]
        blocks = own_queries.reshaped(rows // block, block * layer.depth)
        results = _each_row(blocks, [head * bias.head_stride + bias.first, *own], take_block)
        return [head + 1.0, *of_all_heads], results.reshaped(1, rows * layer.width)

    def take_block(some_queries: Value, state: list[Value]) -> tuple[list[Value], Value]:
        bias_start, own_keys, own_values = state
        scores = _scores(layer, some_queries.reshaped(block, layer.depth), own_keys, bias_start)
        weigh = _weighed_in_int8 if layer.quant else _weighed_in_float
        results = weigh(layer, scores, _in_float(own_values).reshaped(layer.width, columns))
        return [bias_start + block * bias.row_stride, own_keys, own_values], results.reshaped(1, block * layer.width)

    state = [queries.constant([0], np.float32), *(x.reshaped(heads, x.shape[1] * x.shape[2]) for x in (keys, values))]
    by_head = _each_row(queries.reshaped(heads, rows * layer.depth), state, take_head)
    result = _transposed(by_head.reshaped(heads, rows, layer.width), (1, 0, 2))
    return result.then("RESHAPE", result.constant(layer.shape, np.int32), name=layer.name, shape=layer.shape).place


def _each_row(rows: Value, state: list[Value], step: Step) -> Value:
    _, results = scan(rows, state, step, backward=False) if rows.shape[0] > 1 else step(rows, state)
    assert results
    return results


def _transposed(x: Value, order: Shape) -> Value:
    shape = tuple(x.shape[axis] for axis in order)
    return x.then("TRANSPOSE", x.constant(order, np.int32), shape=shape, version=2)


def _in_float(x: Value) -> Value:
    """Gives int8 levels as they are stored, without their scale or zero point."""
    return x.then("CAST", dtype=np.float32, quant=None) if x.quant else x


def _products(rows: Value, columns: Value) -> Value:
    count = columns.shape[0]
    no_bias, options = rows.constant(np.zeros(count), np.float32), new_table("FullyConnectedOptions")
    return rows.then("FULLY_CONNECTED", columns, no_bias, options=options, shape=(rows.shape[0], count))


def _looked_up(table: np.ndarray, index: Value) -> Value:
    entries = index.constant(table, np.float32)
    return entries.then("GATHER", index, options=new_table("GatherOptions"), shape=index.shape)


def _scores(layer: ops.Attention, queries: Value, keys: Value, bias_start: Value) -> Value:
    """The keys' zero point moves all of a row's scores alike, which a softmax ignores."""
    centred = _in_float(queries) + -queries.quant.zero_point if queries.quant else queries
    scores = _products(centred, _in_float(keys).reshaped(layer.score_shape[2], layer.depth)) * layer.score_gain
    if not layer.bias:
        return scores
    places = scores.constant(layer.bias.offsets((1, *scores.shape))[0], np.float32) + bias_start
    return scores + _looked_up(layer.stored_bias, places.then("CAST", dtype=np.int32))


def _weighed_in_float(_: ops.Attention, scores: Value, values: Value) -> Value:
    return _products(scores.then("SOFTMAX", options=new_table("SoftmaxOptions", beta=1.0)), values)


def _weighed_in_int8(layer: ops.Attention, scores: Value, values: Value) -> Value:
    table, (rows, columns) = layer.weight_table, scores.shape
    along_rows = new_table("ReducerOptions", keepDims=True)
    highest = scores.then("REDUCE_MAX", scores.constant([1], np.int32), options=along_rows, shape=(rows, 1))
    last_and_a_half = scores.constant([len(table) - 0.5], np.float32)
    not_negative = new_table("AddOptions", fusedActivationFunction=FUSED_ACTIVATIONS["relu"])
    places = scores.combined("SUB", highest).then("ADD", last_and_a_half, options=not_negative)
    index = places.then("CAST", dtype=np.int32)

    # A last row of ones sums the weights themselves.
    ones, joining = values.constant(np.ones((1, columns)), np.float32), new_table("ConcatenationOptions")
    values = values.then("CONCATENATION", ones, options=joining, shape=(layer.width + 1, columns))
    high, low = (_products(_looked_up(digits, index), values) for digits in np.divmod(table, layer.weight_base))
    sums = high * layer.weight_base + low
    means = sums.part(1, 0, layer.width).combined("DIV", sums.part(1, layer.width, layer.width + 1))
    given = layer.inputs[2]
    return ((means + -given.zero_point) * given.scale).then("QUANTIZE", dtype=np.int8, quant=layer.quant)


def with_attention_in_steps(graph: Graph) -> Graph:
    """Puts each float Attention back into products and a softmax, for a file that is only read back."""
    return graph.map(lambda _, node: _in_steps(node) if isinstance(node, ops.Attention) else None)


def _in_steps(layer: ops.Attention) -> Node:
    queries, keys, values = (
        ops.transpose(ops.reshape(x, (1, x.shape[2], layer.heads, x.shape[3] // layer.heads)), order)
        for x, order in zip(layer.inputs, ((0, 2, 1, 3), (0, 2, 1, 3), (0, 2, 3, 1)), strict=True)
    )
    bias = layer.bias.unpacked(layer.score_shape) if layer.bias else 0.0
    scores = ops.spelt_out(ops.affine(ops.matmul(queries, keys), layer.gain, bias))
    by_token = ops.transpose(ops.matmul(ops.activation(ops.Softmax, scores), values), (0, 2, 1, 3))
    return ops.Reshape((by_token,), layer.shape, layer.name)
