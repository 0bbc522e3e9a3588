"""The kernel calls of layers that need no scratch: moves, activations, pools, arithmetic and changes of precision."""

import math
from typing import Any

import numpy as np

from exporters.backends.native import fixed_point
from exporters.backends.native.layer import Site, activation_name, call, geometry, merged_loops, strides_of, walk
from exporters.backends.tflite.reference.rounding import softmax_exponentials
from exporters.graph import Node, Shape, ops

_ADD_HEADROOM = {8: 1 << 20, 16: 1 << 15}  # by the bits of a value


def _copy(site: Site, item: int, counts: Shape, source: tuple[str, list[int]], target: tuple[str, list[int]]) -> str:
    loops = merged_loops(counts, source[1], target[1])
    run = loops.pop()[0] * item if loops and loops[-1][1:] == (item, item) else item
    if not loops:
        return call("sm_copy_bytes", source[0], target[0], run)
    loops.sort()  # the longest loop goes innermost
    return call("sm_copy", site.constants.structs("sm_walk", walk(loops)), run, source[0], target[0])


def _offset(pointer: str, starts: list[int], strides: list[int]) -> str:
    return f"(uint8_t *){pointer} + {int(np.dot(starts, strides))}"


def crop(node: ops.Slice, site: Site) -> list[str]:
    item = node.item_bytes
    strides = strides_of(node.source.shape, item)
    start = _offset(site.inputs[0], [span.start for span in node.slices], strides)
    steps = [stride * span.step for stride, span in zip(strides, node.slices, strict=True)]
    return [_copy(site, item, node.shape, (start, steps), (site.output, strides_of(node.shape, item)))]


def transpose(node: ops.Transpose, site: Site) -> list[str]:
    item = node.item_bytes
    steps = [strides_of(node.source.shape, item)[axis] for axis in node.perm]
    return [_copy(site, item, node.shape, (site.inputs[0], steps), (site.output, strides_of(node.shape, item)))]


def _paste(node: Node, site: Site, position: int, starts: list[int]) -> str:
    item, part = node.item_bytes, node.inputs[position]
    strides = strides_of(node.shape, item)
    source = (site.inputs[position], strides_of(part.shape, item))
    return _copy(site, item, part.shape, source, (_offset(site.output, starts, strides), strides))


def concat(node: ops.Concat, site: Site) -> list[str]:
    calls, starts = [], [0] * len(node.shape)
    for position, part in enumerate(node.inputs):
        calls.append(_paste(node, site, position, starts))
        starts[node.axis] += part.shape[node.axis]
    return calls


def pad(node: ops.Pad, site: Site) -> list[str]:
    fill = call("sm_fill", site.output, node.nbytes, node.zero_point)
    return [fill, _paste(node, site, 0, [before for before, _ in node.pads])]


def gather(node: ops.Gather | ops.Pick, site: Site) -> list[str]:
    params = {
        "index": site.constants.array(node.index.astype(np.uint16)) if isinstance(node, ops.Gather) else 0,
        "outer": math.prod(node.shape[: node.axis]),
        "in_count": node.source.shape[node.axis],
        "out_count": node.shape[node.axis],
        "run_bytes": strides_of(node.shape, node.item_bytes)[node.axis],
    }
    return [call(f"sm_{node.kind}", site.constants.structs("sm_gather_params", params), *site.inputs, site.output)]


def lookup_s8(node: ops.Lookup, site: Site) -> list[str]:
    table = site.constants.array(fixed_point.activation_table(node))
    return [call("sm_lookup_s8", table, node.size, *site.inputs, site.output)]


def activation_f32(node: ops.Activation, site: Site) -> list[str]:
    alpha = node.alpha if isinstance(node, ops.LeakyRelu) else 0.0
    return [call("sm_activate_f32", activation_name(node.kind), alpha, node.size, *site.inputs, site.output)]


def _fused_float_activation(node: ops.Fusing, site: Site) -> list[str]:
    if node.activation == "none":
        return []
    return [call("sm_activate_f32", activation_name(node.activation), 0.0, node.size, site.output, site.output)]


def broadcast_walk(node: ops.Binary) -> dict[str, Any]:
    strides = [
        [stride * (size > 1) for stride, size in zip(strides_of(operand.shape), operand.shape, strict=True)]
        for operand in node.inputs
    ]
    return walk(merged_loops(node.shape, *strides))


def binary_f32(node: ops.Binary, site: Site) -> list[str]:
    loops = site.constants.structs("sm_walk", broadcast_walk(node))
    return [call(f"sm_{node.kind}_f32", loops, *site.inputs, site.output), *_fused_float_activation(node, site)]


def integer_add(node: ops.Add, site: Site) -> list[str]:
    headroom = _ADD_HEADROOM[8 * node.item_bytes]
    return _integer_binary(node, site, 2 * max(term.scale for term in node.inputs) / (headroom * node.scale))


def mul_s8(node: ops.Mul, site: Site) -> list[str]:
    return _integer_binary(node, site, node.inputs[0].scale * node.inputs[1].scale / node.scale)


def _integer_binary(node: ops.Binary, site: Site, gain: float) -> list[str]:
    first, second = node.inputs
    common = 2 * max(first.scale, second.scale)
    params = {
        "walk": broadcast_walk(node),
        "first": fixed_point.scaling(-first.zero_point, first.scale / common),
        "second": fixed_point.scaling(-second.zero_point, second.scale / common),
        "result": fixed_point.scaling(0, gain),
        "range": fixed_point.output_range(node),
    }
    stored = site.constants.structs("sm_binary_s8_params" if node.bits == 8 else "sm_add_s16_params", params)
    return [call(f"sm_{node.kind}_s{node.bits}", stored, *site.inputs, site.output)]


def integer_pool(node: ops.Pool, site: Site) -> list[str]:
    shape = site.constants.structs("sm_geometry", geometry(node))
    limits = site.constants.structs("sm_range", fixed_point.output_range(node))
    return [call(f"sm_{node.kind}_s{node.bits}", shape, limits, *site.inputs, site.output)]


def pool_f32(node: ops.Pool, site: Site) -> list[str]:
    shape = site.constants.structs("sm_geometry", geometry(node))
    compute = call("sm_pool_f32", shape, isinstance(node, ops.AveragePool), *site.inputs, site.output)
    return [compute, *_fused_float_activation(node, site)]


def softmax_s8(node: ops.Softmax, site: Site) -> list[str]:
    table = site.constants.array(softmax_exponentials(node.source.scale))
    return [call("sm_softmax_s8", table, node.size // node.shape[-1], node.shape[-1], *site.inputs, site.output)]


def softmax_f32(node: ops.Softmax, site: Site) -> list[str]:
    return [call("sm_softmax_f32", node.size // node.shape[-1], node.shape[-1], *site.inputs, site.output)]


def quantise(node: ops.Quantise, site: Site) -> list[str]:
    return [call("sm_quantise_f32", node.scale, node.zero_point, node.size, *site.inputs, site.output)]


def dequantise(node: ops.Dequantise, site: Site) -> list[str]:
    if node.source.bits == 16:
        return [call("sm_dequantise_s16", node.source.scale, node.size, *site.inputs, site.output)]
    return [call("sm_dequantise_s8", node.source.scale, node.source.zero_point, node.size, *site.inputs, site.output)]


def fine_softmax(node: ops.FineSoftmax, site: Site) -> list[str]:
    table, depth = site.constants.array(softmax_exponentials(node.source.scale)), node.shape[-1]
    return [call("sm_fine_softmax_s8", table, node.size // depth, depth, *site.inputs, site.output)]
