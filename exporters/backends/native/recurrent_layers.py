"""Recurrent layers as calls of sm_recurrent, with scratch sized as its C comment describes."""

from typing import Any

import numpy as np

from exporters.backends.memory import round_up
from exporters.backends.native.constants import Constants
from exporters.backends.native.layer import Layer, Site, call
from exporters.graph import CHANNELS, Graph, Node, ops

Stack = list[ops.Recurrent]  # layers that take each step together, from the input on

_WORK_ROWS = 5
_LARGEST_FLOAT = float(np.finfo(np.float32).max)


def recurrent_layer(node: ops.Recurrent) -> Layer:
    return _layer([[node]], node)


def find_recurrent_fusion(node: Node, graph: Graph) -> Layer | None:
    """Stacked layers store nothing between them, and two directions write straight into their concatenation."""
    parts = [part for part in ops.branches(node) if isinstance(part, ops.Recurrent)]
    if len(parts) < len(ops.branches(node)) or node.half:
        return None
    if parts[0] is not node and any(len(graph.readers[part]) > 1 or part.quant != node.quant for part in parts):
        return None
    return _layer([_stack(part, graph) for part in parts], node)


def _stack(top: ops.Recurrent, graph: Graph) -> Stack:
    below = top.source
    if not isinstance(below, ops.Recurrent) or len(graph.readers[below]) > 1:
        return [top]
    if (below.returns, below.backward) == ("sequence", top.backward):
        return [*_stack(below, graph), top]
    return [top]


def _width(stack: Stack) -> int:
    shapes = [projection.weights.shape for layer in stack for projection in layer.projections.values()]
    return round_up(max(max(rows, depth + 1) for rows, depth in shapes), 8)


def _layer(stacks: list[Stack], output: Node) -> Layer:
    inputs = tuple(dict.fromkeys(node for stack in stacks for node in _operands(stack)))
    columns = ops.channel_ranges([stack[-1] for stack in stacks])

    def emit(site: Site) -> list[str]:
        lines, pointers = [], dict(zip(inputs, site.inputs, strict=True))
        for stack, channels in zip(stacks, columns, strict=True):
            params = {
                "layers": site.constants.structs("sm_recurrent_layer", *(_params(x, site.constants) for x in stack)),
                "layer_count": len(stack),
                "steps": stack[0].steps,
                "width": _width(stack),
                "out_first": channels.start,
                "out_stride": output.shape[CHANNELS],
                "returns": f"SM_RETURNS_{stack[-1].returns.upper()}",
                "backward": stack[0].backward,
            }
            # Computed first states go straight into the scratch, where the kernel keeps its states.
            first = 4 * _WORK_ROWS * _width(stack)
            for layer in stack:
                start = pointers[layer.inputs[1]] if layer.inputs[1:] else site.constants.array(layer.start)
                lines.append(call("sm_copy_bytes", start, f"(uint8_t *){site.scratch} + {first}", 4 * layer.start.size))
                first += 4 * layer.start.size
            stored = site.constants.structs("sm_recurrent_params", params)
            lines.append(call("sm_recurrent", stored, pointers[stack[0].source], site.output, site.scratch))
        return lines

    floats = max(_WORK_ROWS * _width(stack) + sum(layer.start.size for layer in stack) for stack in stacks)
    return Layer(" + ".join(layer.name for stack in stacks for layer in stack), inputs, output, emit, 4 * floats)


def _operands(stack: Stack) -> list[Node]:
    return [stack[0].source, *(start for layer in stack for start in layer.inputs[1:])]


def _params(layer: ops.Recurrent, constants: Constants) -> dict[str, Any]:
    cell = f"SM_{layer.onnx_type}" + ("_LINEAR_BEFORE_RESET" if layer.linear_before_reset else "")
    return {
        "cell": cell,
        "units": layer.units,
        **{role: _projection(projection, constants) for role, projection in layer.projections.items()},
        "functions": [_function(function) for function in layer.functions],
        "scale": layer.scale,
        "zero_point": layer.zero_point,
    }


def _function(function: ops.GateFunction) -> dict[str, Any]:
    low, high = np.clip(function.limits, -_LARGEST_FLOAT, _LARGEST_FLOAT)
    activation = "SM_NONE" if function.is_line else "SM_TANH" if function.kind == "Tanh" else "SM_LOGISTIC"
    return {"activation": activation, "slope": function.slope, "shift": function.shift, "low": low, "high": high}


def _projection(projection: ops.Projection, constants: Constants) -> dict[str, Any]:
    weights, (rows, depth) = projection.weights, projection.weights.shape
    fields = {"rows": rows, "depth": depth, "biases": constants.array(projection.bias.astype(np.float32))}
    if weights.dtype != np.int8:
        return fields | {"weights": constants.floats(np.pad(weights.T, ((0, 0), (0, -rows % 8))))}
    padded = np.pad(weights, ((0, -rows % 4), (0, -depth % 4)))
    blocks = padded.reshape(len(padded) // 4, 4, -1, 4).transpose(0, 2, 1, 3)[..., [0, 2, 1, 3]]
    stored = {"weights": constants.floats(blocks), "gains": constants.array(projection.gains)}
    return fields | stored | {"shift": projection.shift}
