"""Changes to an ONNX model that keep its meaning, and without which ONNX Runtime could not run it."""

import onnx
from onnx import helper


def state_same_padding(model: onnx.ModelProto) -> None:
    """PyTorch writes `padding="same"` as auto_pad, which ONNX Runtime refuses on a dilated convolution."""
    for node in model.graph.node:
        stated = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
        mode, dilations = stated.get("auto_pad"), stated.get("dilations", [1])
        if node.op_type != "Conv" or mode not in (b"SAME_UPPER", b"SAME_LOWER") or max(dilations) == 1:
            continue
        if max(stated.get("strides", [1])) > 1 or "kernel_shape" not in stated:
            continue  # the amounts would depend on more than this node says
        totals = [(size - 1) * dilation for size, dilation in zip(stated["kernel_shape"], dilations, strict=True)]
        less, more = [total // 2 for total in totals], [total - total // 2 for total in totals]
        kept = [attribute for attribute in node.attribute if attribute.name not in ("auto_pad", "pads")]
        del node.attribute[:]
        node.attribute.extend(
            [*kept, helper.make_attribute("pads", less + more if mode == b"SAME_UPPER" else more + less)]
        )
