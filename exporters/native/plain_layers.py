"""Layers that need no scratch: moving values, activations, pools and elementwise arithmetic."""

import math

import numpy as np

from exporters.graph import ACTIVATIONS, Node, Shape
from exporters.native import fixed_point
from exporters.native.layer import Layer, Site, activation_name, call, geometry, merged_loops, strides_of, walk

TABLE_OPS = (*ACTIVATIONS, "requantise")
_ADD_HEADROOM = 1 << 20


def plain_layer(node: Node) -> Layer:
    emit = _activation if node.op in TABLE_OPS else _EMITTERS[node.op]
    in_place = node.op in (*TABLE_OPS, "add", "mul") and node.source.shape == node.shape
    return Layer(node.name, node.inputs, node, lambda site: emit(node, site), in_place=in_place)


def _copy(site: Site, item: int, counts: Shape, source: tuple[str, list[int]], target: tuple[str, list[int]]) -> str:
    loops = merged_loops(counts, source[1], target[1])
    run = loops.pop()[0] * item if loops and loops[-1][1:] == (item, item) else item
    if not loops:
        return call("sm_copy_bytes", source[0], target[0], run)
    loops.sort()  # the longest loop goes innermost
    return call("sm_copy", site.constants.structs("sm_walk", walk(loops)), run, source[0], target[0])


def _offset(pointer: str, starts: list[int], strides: list[int]) -> str:
    return f"(uint8_t *){pointer} + {int(np.dot(starts, strides))}"


def _slice(node: Node, site: Site) -> list[str]:
    item = node.item_bytes
    strides = strides_of(node.source.shape, item)
    start = _offset(site.inputs[0], [span.start for span in node.slices], strides)
    steps = [stride * span.step for stride, span in zip(strides, node.slices, strict=True)]
    return [_copy(site, item, node.shape, (start, steps), (site.output, strides_of(node.shape, item)))]


def _transpose(node: Node, site: Site) -> list[str]:
    item = node.item_bytes
    steps = [strides_of(node.source.shape, item)[axis] for axis in node.perm]
    return [_copy(site, item, node.shape, (site.inputs[0], steps), (site.output, strides_of(node.shape, item)))]


def _paste(node: Node, site: Site, position: int, starts: list[int]) -> str:
    item, part = node.item_bytes, node.inputs[position]
    strides = strides_of(node.shape, item)
    source = (site.inputs[position], strides_of(part.shape, item))
    return _copy(site, item, part.shape, source, (_offset(site.output, starts, strides), strides))


def _concat(node: Node, site: Site) -> list[str]:
    calls, starts = [], [0] * len(node.shape)
    for position, part in enumerate(node.inputs):
        calls.append(_paste(node, site, position, starts))
        starts[node.axis] += part.shape[node.axis]
    return calls


def _pad(node: Node, site: Site) -> list[str]:
    fill = call("sm_fill", site.output, node.nbytes, node.zero_point)
    return [fill, _paste(node, site, 0, [before for before, _ in node.pads])]


def _gather(node: Node, site: Site) -> list[str]:
    """A `pick` is a gather whose positions are its second input."""
    params = {
        "index": site.constants.array(node.index.astype(np.uint16)) if node.op == "gather" else 0,
        "outer": math.prod(node.shape[: node.axis]),
        "in_count": node.source.shape[node.axis],
        "out_count": node.shape[node.axis],
        "run_bytes": strides_of(node.shape, node.item_bytes)[node.axis],
    }
    return [call(f"sm_{node.op}", site.constants.structs("sm_gather_params", params), *site.inputs, site.output)]


def _activation(node: Node, site: Site) -> list[str]:
    if node.quant:
        table = site.constants.array(fixed_point.activation_table(node))
        return [call("sm_lookup_s8", table, node.size, *site.inputs, site.output)]
    return [call("sm_activate_f32", activation_name(node.op), node.alpha, node.size, *site.inputs, site.output)]


def _fused_float_activation(node: Node, site: Site) -> list[str]:
    if node.activation == "none":
        return []
    return [call("sm_activate_f32", activation_name(node.activation), 0.0, node.size, site.output, site.output)]


def _binary(node: Node, site: Site) -> list[str]:
    first, second = node.inputs
    strides = [
        [stride * (size > 1) for stride, size in zip(strides_of(operand.shape), operand.shape, strict=True)]
        for operand in node.inputs
    ]
    loops = walk(merged_loops(node.shape, *strides))
    if not node.quant:
        compute = call(f"sm_{node.op}_f32", site.constants.structs("sm_walk", loops), *site.inputs, site.output)
        return [compute, *_fused_float_activation(node, site)]
    common = 2 * max(first.scale, second.scale)
    gain = common / (_ADD_HEADROOM * node.scale) if node.op == "add" else first.scale * second.scale / node.scale
    params = {
        "walk": loops,
        "first": fixed_point.scaling(-first.zero_point, first.scale / common),
        "second": fixed_point.scaling(-second.zero_point, second.scale / common),
        "result": fixed_point.scaling(0, gain),
        "range": fixed_point.output_range(node),
    }
    return [call(f"sm_{node.op}_s8", site.constants.structs("sm_binary_s8_params", params), *site.inputs, site.output)]


def _pool(node: Node, site: Site) -> list[str]:
    shape = site.constants.structs("sm_geometry", geometry(node))
    if node.quant:  # an int8 mean is a convolution by now
        limits = site.constants.structs("sm_range", fixed_point.output_range(node))
        return [call("sm_max_pool_s8", shape, limits, *site.inputs, site.output)]
    compute = call("sm_pool_f32", shape, node.op == "average_pool", *site.inputs, site.output)
    return [compute, *_fused_float_activation(node, site)]


def _softmax(node: Node, site: Site) -> list[str]:
    arguments = (node.size // node.shape[-1], node.shape[-1], *site.inputs, site.output)
    if not node.quant:
        return [call("sm_softmax_f32", *arguments)]
    return [
        call("sm_softmax_s8", site.constants.array(fixed_point.softmax_exponentials(node.source.scale)), *arguments)
    ]


_EMITTERS = {
    "slice": _slice,
    "transpose": _transpose,
    "concat": _concat,
    "pad": _pad,
    "gather": _gather,
    "pick": _gather,
    "add": _binary,
    "mul": _binary,
    "max_pool": _pool,
    "average_pool": _pool,
    "softmax": _softmax,
    "narrow": lambda node, site: [call("sm_narrow_f32", node.size, *site.inputs, site.output)],
    "widen": lambda node, site: [call("sm_widen_f16", node.size, *site.inputs, site.output)],
}
