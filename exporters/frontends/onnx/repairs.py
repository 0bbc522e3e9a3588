"""Changes to an ONNX model that keep its meaning, and without which ONNX Runtime could not run it."""

import copy

import onnx
from onnx import helper

from exporters.frontends.onnx.editing import attribute, refill, set_attributes


def state_same_padding(model: onnx.ModelProto) -> None:
    """PyTorch writes `padding="same"` as auto_pad, which ONNX Runtime refuses on a dilated convolution."""
    for node in model.graph.node:
        stated = {entry.name: helper.get_attribute_value(entry) for entry in node.attribute}
        mode, dilations = stated.get("auto_pad"), stated.get("dilations", [1])
        if node.op_type != "Conv" or mode not in (b"SAME_UPPER", b"SAME_LOWER") or max(dilations) == 1:
            continue
        if max(stated.get("strides", [1])) > 1 or "kernel_shape" not in stated:
            continue  # the amounts would depend on more than this node says
        totals = [(size - 1) * dilation for size, dilation in zip(stated["kernel_shape"], dilations, strict=True)]
        less, more = [total // 2 for total in totals], [total - total // 2 for total in totals]
        refill(node.attribute, (entry for entry in node.attribute if entry.name != "auto_pad"))
        set_attributes(node, pads=less + more if mode == b"SAME_UPPER" else more + less)


def put_time_first(model: onnx.ModelProto) -> None:
    """ONNX Runtime lacks the batch-first layout of LSTM, GRU and RNN, so transposes around the node stand in for it."""
    nodes: list[onnx.NodeProto] = []
    for node in model.graph.node:
        before, after = [], []
        if node.op_type in ("LSTM", "GRU", "RNN") and attribute(node, "layout"):
            set_attributes(node, layout=0)
            for place, name in enumerate(node.input):
                if name and place in (0, 5, 6):  # the sequence and the first states
                    node.input[place] = moved = f"{name} time first {len(nodes)} {place}"
                    before.append(helper.make_node("Transpose", [name], [moved], perm=(1, 0, 2)))
            for place, name in enumerate(node.output):
                if name:
                    node.output[place] = moved = f"{name} time first"
                    after.append(
                        helper.make_node("Transpose", [moved], [name], perm=(1, 0, 2) if place else (2, 0, 1, 3))
                    )
        nodes += [*before, copy.deepcopy(node), *after]
    if len(nodes) > len(model.graph.node):
        refill(model.graph.node, nodes)
