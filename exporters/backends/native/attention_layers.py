"""Attention as one kernel call, with scratch sized as attention.h describes."""

from typing import Any

from exporters.backends.memory import round_up
from exporters.backends.native.layer import Layer, Site, call
from exporters.graph import ops


def _plan(node: ops.Attention, site: Site) -> dict[str, Any]:
    heads, queries, keys = node.score_shape
    plan = {"heads": heads, "queries": queries, "keys": keys, "depth": node.depth, "width": node.width}
    if not node.bias:
        return plan | {"gain": node.score_gain}
    return plan | {
        "gain": node.score_gain,
        "bias": f"{site.constants.array(node.stored_bias)} + {node.bias.first}",
        "bias_head_stride": node.bias.head_stride,
        "bias_query_stride": node.bias.row_stride,
    }


def int8_attention_layer(node: ops.Attention) -> Layer:
    queries, _, values = node.inputs

    def emit(site: Site) -> list[str]:
        params = {
            "plan": _plan(node, site),
            "weights": site.constants.array(node.weight_table),
            "weight_count": len(node.weight_table),
            "query_zero_point": queries.zero_point,
            "value_zero_point": values.zero_point,
            "out_zero_point": node.zero_point,
            "value_scale": values.scale,
            "out_scale": node.scale,
        }
        stored = site.constants.structs("sm_attention_s8_params", params)
        return [call("sm_attention_s8", stored, *site.inputs, site.output, site.scratch)]

    keys, depth, width = (round_up(size, 4) for size in (node.score_shape[2], node.depth, node.width))
    return Layer(node.name, node.inputs, node, emit, keys * (10 + depth + width) + depth + 4 * width)


def float_attention_layer(node: ops.Attention) -> Layer:
    def emit(site: Site) -> list[str]:
        stored = site.constants.structs("sm_attention_plan", _plan(node, site))
        return [call("sm_attention_f32", stored, *site.inputs, site.output, site.scratch)]

    return Layer(node.name, node.inputs, node, emit, 4 * (1 + node.depth) * (1 + round_up(node.score_shape[2], 8)))
