"""Folds paddings, norms, layouts and ReLUs into the convolutions beside them."""

import numpy as np

from exporters.graph import CHANNELS, HEIGHT, TIME, Graph, Node, Shared, ops
from exporters.graph.layouts import keeps_order, layout, reshaped


def share_layouts(graph: Graph) -> Graph:
    """Each reader of a tensor asked for its own channels-last copy; one is enough."""
    made: dict[tuple[object, ...], Node] = {}
    return graph.map(
        lambda _, node: (
            made.setdefault((node.source, node.shape, node.index.tobytes()), node)
            if isinstance(node, ops.Layout)
            else None
        )
    )


def merge_layouts(node: Node, _: Shared) -> Node | None:
    if not isinstance(node, ops.Layout):
        return None
    merged = layout(node.source, node.index, node.name)
    return None if merged.inputs == node.inputs else merged


def fold_layout_into_dense(node: Node, _: Shared) -> Node | None:
    """A dense layer after a flatten can read its input in any order."""
    if not (ops.is_pointwise_conv(node) and node.size == len(node.weights)):
        return None
    flatten = node.source
    if not isinstance(flatten, ops.Layout) or keeps_order(flatten.index):
        return None
    weights = node.weights[..., np.argsort(flatten.index.ravel())]
    return node.but(inputs=(reshaped(flatten.source, flatten.shape),), weights=weights)


def fold_pad(node: Node, _: Shared) -> Node | None:
    if (
        not isinstance(node, ops.Conv)
        or not isinstance(node.source, ops.Pad)
        or any(node.source.pads[0] + node.source.pads[CHANNELS])
    ):
        return None
    pads = np.add(node.window.pads, node.source.pads[HEIGHT:CHANNELS]).tolist()
    return node.but(inputs=node.source.inputs, window=node.window.but(pads=tuple(map(tuple, pads))))


def simplify_affine(node: Node, _: Shared) -> Node | None:
    if not isinstance(node, ops.Affine):
        return None
    if (node.gain == 1).all() and not node.shift.any():
        return node.source
    if isinstance(node.source, ops.Affine):
        first = node.source
        return ops.affine(first.source, first.gain * node.gain, first.shift * node.gain + node.shift, node.name)
    return None


def scale_outputs(conv: ops.Conv, scale: np.ndarray, shift: np.ndarray | float = 0.0) -> ops.Conv:
    weights, bias = conv.weights * scale.reshape(-1, 1, 1, 1), conv.bias * scale + shift
    return conv.but(weights=weights.astype(np.float32), bias=bias.astype(np.float32))


def scale_inputs(conv: ops.Conv, scale: np.ndarray) -> ops.Conv:
    """`scale` broadcasts to `(kernel height, input channels)`."""
    by_group = np.broadcast_to(scale, (conv.window.kernel[0], conv.source.shape[CHANNELS]))
    by_group = by_group.reshape(len(by_group), conv.groups, -1).transpose(1, 0, 2)
    by_output = by_group.repeat(len(conv.weights) // conv.groups, 0)
    return conv.but(weights=(conv.weights * by_output[:, :, None, :]).astype(np.float32))


def fold_affine_backward(node: Node, shared: Shared) -> Node | None:
    if not isinstance(node, ops.Affine) or not node.varies_along <= {CHANNELS}:
        return None
    conv = node.source
    if not isinstance(conv, ops.Conv) or conv.activation != "none" or shared(conv):
        return None
    return scale_outputs(conv, node.gain.ravel(), node.shift.ravel())


def fold_affine_forward(node: Node, _: Shared) -> Node | None:
    """A norm before a convolution. Padding is added after the norm, so the edges miss part of its shift."""
    if not isinstance(node, ops.Conv) or not isinstance(node.source, ops.Affine):
        return None
    norm = node.source
    reads_every_row = node.window.kernel[0] == norm.shape[HEIGHT] and not any(node.window.pads[0])
    if not norm.varies_along <= ({HEIGHT, CHANNELS} if reads_every_row else {CHANNELS}):
        return None
    shifted = _response(node, norm.shift)
    bias = shifted[0, shifted.shape[HEIGHT] // 2, shifted.shape[TIME] // 2]
    folded = scale_inputs(node, norm.gain[0, :, 0]).but(inputs=norm.inputs, bias=bias)
    if not (node.window.padded and norm.shift.any()):
        return folded
    # The correction is a constant as large as the output: only worth it where the output is much smaller.
    if 3 * node.size > norm.size or node.activation != "none":
        return None
    return ops.affine(folded, shift=shifted - bias, name=f"{node.name} edges")


def _response(conv: ops.Conv, level: np.ndarray) -> np.ndarray:
    """What the convolution makes of an input that stands at `level`."""
    return conv.but(activation="none").compute(np.broadcast_to(level, conv.source.shape)).astype(np.float32)


def fuse_relu(node: Node, shared: Shared) -> Node | None:
    if not isinstance(node, ops.Relu | ops.Relu6):
        return None
    source = node.source
    if not isinstance(source, ops.Conv | ops.Binary) or source.activation != "none" or shared(source):
        return None
    return source.but(activation=node.kind)


def sink_layout(node: Node, shared: Shared) -> Node | None:
    """Bring two layouts together across the elementwise steps between them, if they then move no value."""
    if not isinstance(node, ops.Layout):
        return None
    steps, first = [], node.source
    while isinstance(first, ops.Activation | ops.Affine) and not shared(first):
        steps.append(first)
        first = first.source
    if not steps or not isinstance(first, ops.Layout) or len(node.shape) != 4:
        return None
    if not keeps_order(first.index.ravel()[node.index]):
        return None
    result = reshaped(first.source, node.shape)
    for step in reversed(steps):
        if isinstance(step, ops.Affine):
            scale, shift = (np.broadcast_to(x, step.shape).ravel()[node.index] for x in (step.gain, step.shift))
            result = ops.affine(result, scale, shift, step.name)
        else:
            result = step.but(inputs=(result,), shape=result.shape)
    return result
