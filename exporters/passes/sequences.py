"""Keeps a recurrent layer from storing every step where what follows needs less."""

import itertools

from exporters.graph import CHANNELS, TIME, Graph, Node, Shared, ops, replaced, rewrite

_LARGE_SEQUENCE = 8_192  # values; below this, storing a sequence beats running its layer twice or folding a layer in


def shorten_sequences(graph: Graph) -> Graph:
    if not any(isinstance(node, ops.Recurrent) for node in graph.nodes):
        return graph
    graph = rewrite(graph, _slice_one_part, _join_slices, _pick_step_first, _fold_norm)
    # A summary of both directions first becomes one of each, and each then moves into its layer.
    return rewrite(_summarised(_summarised(graph)), _read_out_each_step)


def _only_cuts(node: ops.Slice, axis: int) -> bool:
    return node.shape == replaced(node.source.shape, axis, node.shape[axis]) and node.slices[axis].step == 1


def _slice_one_part(node: Node, _: Shared) -> Node | None:
    """PyTorch joins the last states of all layers and directions, and most models then take one back out."""
    if not (isinstance(node, ops.Slice) and isinstance(joined := node.source, ops.Concat)):
        return None
    axis, cut = joined.axis, node.slices[joined.axis]
    firsts = itertools.accumulate((part.shape[axis] for part in joined.inputs), initial=0)
    for part, first in zip(joined.inputs, firsts, strict=False):
        if first <= cut.start and cut.stop <= first + part.shape[axis] and not isinstance(part, ops.Const):
            slices = replaced(node.slices, axis, slice(cut.start - first, cut.stop - first, cut.step))
            return part if part.shape == node.shape else node.but(inputs=(part,), slices=slices)
    return None


def _join_slices(node: Node, _: Shared) -> Node | None:
    """One step of a few channels is taken as a few channels of one step."""
    if not (isinstance(node, ops.Slice) and isinstance(inner := node.source, ops.Slice)):
        return None
    if not (_is_summary(node) and _only_cuts(inner, CHANNELS) and _is_sequence(inner.source)):
        return None
    step, channels = node.slices[TIME].start, inner.slices[CHANNELS]
    return ops.crop(ops.crop(inner.source, TIME, step, step + 1), CHANNELS, channels.start, channels.stop)


def _works_on_each_step(node: Node) -> bool:
    """Whether it does the same to every step of a layer's sequence, or of what other such nodes made of one."""
    if isinstance(node, ops.Affine):
        alike = len(node.shape) == 4 and node.varies_along <= {CHANNELS}
    else:
        alike = isinstance(node, ops.Activation) or ops.is_pointwise_conv(node)
    return alike and (_is_sequence(node.source) or _works_on_each_step(node.source))


def _pick_step_first(node: Node, shared: Shared) -> Node | None:
    if not (isinstance(node, ops.Slice) and _is_summary(node) and _works_on_each_step(node.source)):
        return None
    worker, step = node.source, node.slices[TIME].start
    picked = ops.crop(worker.source, TIME, step, step + 1)
    return None if shared(worker) else worker.but(inputs=(picked,), shape=node.shape)


def _fold_norm(node: Node, shared: Shared) -> Node | None:
    """A batch norm between two layers moves into the upper one's weights, so that they can take each step together."""
    if not (isinstance(node, ops.Recurrent) and isinstance(norm := node.source, ops.Affine)):
        return None
    if shared(norm) or not _works_on_each_step(norm):
        return None
    incoming = node.projections["incoming"]
    shifted = incoming.bias + (incoming.weights * norm.shift.ravel()).sum(1)
    folded = {"incoming": ops.Projection(incoming.weights * norm.gain.ravel(), shifted)}
    return node.but(inputs=replaced(node.inputs, 0, norm.source), projections=node.projections | folded)


def _is_sequence(node: Node) -> bool:
    return all(
        isinstance(part, ops.Recurrent) and part.returns == "sequence" and "readout" not in part.projections
        for part in ops.branches(node)
    )


def _is_summary(node: Node) -> bool:
    """One step, or the mean or maximum of all."""
    if isinstance(node, ops.Pool):
        return node.window.kernel == (1, node.source.shape[TIME]) and not node.window.padded
    return isinstance(node, ops.Slice) and node.shape[TIME] == 1 and _only_cuts(node, TIME)


def _summarised(graph: Graph) -> Graph:
    def change(old: Node, node: Node) -> Node | None:
        if not (_is_summary(old) and _is_sequence(node.source)):
            return None
        readers, source = graph.readers[old.source], node.source
        if not all(map(_is_summary, readers)):
            return None
        if not isinstance(source, ops.Recurrent):
            parts = [node.but(inputs=(part,), shape=(1, 1, 1, part.shape[CHANNELS])) for part in source.inputs]
            return ops.concat(parts, CHANNELS, node.name)
        if len(readers) > 1 and source.size < _LARGE_SEQUENCE:
            return None
        if isinstance(node, ops.Slice):
            return _up_to(source, node.slices[TIME].start)
        return _activated(source.returning("max" if isinstance(node, ops.MaxPool) else "mean"), node)

    return graph.map(change)


def _up_to(layer: ops.Recurrent, step: int) -> Node:
    """The steps that it would take after this one are left out."""
    span = (step, layer.steps) if layer.backward else (0, step + 1)
    return layer.but(inputs=replaced(layer.inputs, 0, ops.crop(layer.source, TIME, *span))).returning("last")


def _activated(node: Node, like: Node) -> Node:
    fused = like.activation if isinstance(like, ops.Fusing) else "none"
    return node if fused == "none" else ops.activation(ops.FUSIBLE[fused], node)


def _read_out_each_step(node: Node, shared: Shared) -> Node | None:
    """A dense layer that narrows a long sequence runs inside the loop. With two directions, their shares are added."""
    if not (ops.is_pointwise_conv(node) and _is_sequence(node.source)):
        return None
    source, parts = node.source, ops.branches(node.source)
    if source.size < max(_LARGE_SEQUENCE, 2 * len(parts) * node.size) or any(map(shared, (source, *parts))):
        return None
    total: Node | None = None
    for part, channels in zip(parts, ops.channel_ranges(parts), strict=True):
        assert isinstance(part, ops.Recurrent)
        readout = ops.Projection(node.weights[:, 0, 0, channels], node.bias / len(parts))
        share = part.but(projections=part.projections | {"readout": readout}, shape=node.shape)
        total = share if total is None else ops.binary(ops.Add, total, share, node.name)
    return total and _activated(total, node)
