"""Products of two computed matrices, with scratch sized as the kernel's C comment describes."""

import numpy as np

from exporters.backends.memory import round_up
from exporters.backends.native import fixed_point
from exporters.backends.native.layer import Layer, Site, call
from exporters.graph import CHANNELS, ops


def _sizes(node: ops.MatMul) -> dict[str, int]:
    _, matrices, rows, columns = node.shape
    return {"matrices": matrices, "rows": rows, "columns": columns, "depth": node.source.shape[CHANNELS]}


def int8_matmul_layer(node: ops.MatMul) -> Layer:
    left, right = node.inputs
    columns, depth = round_up(node.shape[CHANNELS], 4), round_up(left.shape[CHANNELS], 4)

    def emit(site: Site) -> list[str]:
        # FULLY_CONNECTED multiplies the two scales in single precision.
        gain = float(np.float32(left.scale) * np.float32(right.scale)) / node.scale
        params = {
            "sizes": _sizes(node),
            "scaling": fixed_point.scaling(0, gain),
            "range": {"zero_point": node.zero_point, "low": -128, "high": 127},
            "left_zero_point": left.zero_point,
        }
        stored = site.constants.structs("sm_matmul_s8_params", params)
        return [call("sm_matmul_s8", stored, *site.inputs, site.output, site.scratch)]

    return Layer(node.name, node.inputs, node, emit, 8 * columns + (columns + 1) * depth)


def matmul_f32(node: ops.MatMul, site: Site) -> list[str]:
    return [call("sm_matmul_f32", site.constants.structs("sm_matmul_sizes", _sizes(node)), *site.inputs, site.output)]
