"""Shapes ranges so that one 8-bit scale for each tensor loses little."""

import numpy as np

from exporters.graph import CHANNELS, Graph, Node, Shared, ops
from exporters.graph.execute import Inputs, each_window
from exporters.passes.folding import scale_inputs, scale_outputs

# A channel that calibration hardly stirred may wake on real data, so it is amplified only this much.
_MAX_GAIN = 64.0
_HEADROOM = 1.5  # ranges are widened by this, since real data pushes features past the calibrated ones


def centre_logits(node: Node, shared: Shared) -> Node | None:
    """Softmax ignores what all classes have in common, which would otherwise take up range."""
    if not isinstance(node, ops.Softmax) or not isinstance(node.source, ops.Conv):
        return None
    dense = node.source
    if dense.groups > 1 or dense.activation != "none" or shared(dense):
        return None
    common = dense.weights.mean(0)
    if np.abs(common).max() <= 1e-4 * np.abs(dense.weights).max():
        return None
    return node.but(inputs=(dense.but(weights=dense.weights - common, bias=dense.bias - dense.bias.mean()),))


def _channel_ranges(graph: Graph, nodes: list[Node], inputs: Inputs) -> dict[Node, np.ndarray]:
    """Gives each node two rows: every channel's lowest and highest value on the calibration data."""
    seen: dict[Node, list[np.ndarray]] = {node: [] for node in nodes}
    for values in each_window(graph, inputs) if nodes else ():
        for node, extremes in seen.items():
            positions = values[node].reshape(-1, node.shape[CHANNELS])
            extremes += [positions.min(0), positions.max(0)]
    return {node: np.array([np.min(rows, 0), np.max(rows, 0)], np.float64) for node, rows in seen.items()}


def equalise(graph: Graph, inputs: Inputs) -> Graph:
    """Scale each channel where it is made and undo that where it is read, so that quiet channels keep detail."""
    makers = {node: _makers(node.source, graph) for node in graph.nodes if isinstance(node, ops.Conv)}
    makers = {reader: found for reader, found in makers.items() if found and reader.source.shape[CHANNELS] > 1}
    ranges = _channel_ranges(graph, [reader.source for reader in makers], inputs)
    made: dict[Node, tuple[np.ndarray, np.ndarray]] = {}
    read: dict[Node, tuple[np.ndarray, np.ndarray]] = {}
    for reader, found in makers.items():
        read[reader] = gains, shifts = _gains_and_shifts(reader, found, ranges[reader.source], graph)
        made |= {maker: (gains[channels], shifts[channels]) for maker, channels in found}

    def scale(old: Node, node: Node) -> Node:
        if old in read and isinstance(node, ops.Conv):
            gains, shifts = read[old]
            node = scale_inputs(node, 1 / gains)
            node = node.but(bias=node.bias - response_to(node, node.weights, shifts))
        if old in made and isinstance(node, ops.Affine):
            return node.but(shift=(node.shift * made[old][0]).astype(np.float32))
        if old in made and isinstance(node, ops.Recurrent):
            gains, shifts = (values.astype(np.float32) for values in made[old])
            return node.but(projections=node.projections | {"readout": ops.Projection(np.diag(gains), shifts)})
        return scale_outputs(node, *made[old]) if old in made and isinstance(node, ops.Conv) else node

    return graph.map(scale)


def response_to(conv: ops.Conv, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Gives what these weights make of an input that stands at `levels`, away from any padding."""
    return scale_inputs(conv.but(weights=weights), levels).weights.sum((1, 2, 3))


def _sums_up_states(node: Node) -> bool:
    """Such a layer can scale its units, many of which stay near -1 or 1, before it rounds them."""
    return isinstance(node, ops.Recurrent) and node.returns in ("last", "mean", "max")


def _makers(node: Node, graph: Graph, first: int = 0) -> list[tuple[Node, slice]]:
    """The layers whose gain reaches `node` and nothing else, each with its channels there."""
    if len(graph.readers[node]) != 1 or (isinstance(node, ops.Fusing) and node.activation == "relu6"):
        return []
    if isinstance(node, ops.Conv) or _sums_up_states(node):
        return [(node, slice(first, first + node.shape[CHANNELS]))]
    if isinstance(node, ops.Affine):  # it passes a gain on once its shift has that gain too
        makers, own = _makers(node.source, graph, first), slice(first, first + node.shape[CHANNELS])
        whole = sum(maker.shape[CHANNELS] for maker, _ in makers if isinstance(maker, ops.Conv)) == node.shape[CHANNELS]
        return [*makers, (node, own)] if whole else []
    if node.passes_gain:
        return _makers(node.source, graph, first)
    if ops.is_channel_concat(node):
        parts = zip(node.inputs, ops.channel_ranges(node.inputs), strict=True)
        return [maker for part, channels in parts for maker in _makers(part, graph, first + channels.start)]
    return []


def _gains_and_shifts(
    reader: ops.Conv, makers: list[tuple[Node, slice]], ranges: np.ndarray, graph: Graph
) -> tuple[np.ndarray, np.ndarray]:
    """Features such as long means vary little around a large value, so they are also moved to mid-range."""
    low, high = ranges
    free, movable = np.zeros((2, len(low)), bool)
    reads_features = reader.source.size == len(free) and not reader.window.padded
    for maker, channels in makers:
        free[channels] = True
        linear = _sums_up_states(maker) or (isinstance(maker, ops.Conv) and maker.activation == "none")
        direct = reader.source is maker or (isinstance(reader.source, ops.Concat) and maker in reader.source.inputs)
        movable[channels] = reads_features and linear and direct
    peaks = np.where(movable, _HEADROOM * (high - low), np.maximum(high, -low))
    ceiling = peaks[~free].max() if peaks[~free].any() else peaks.max()
    gains = _gains(reader, peaks, free, ceiling)
    return gains, np.where(movable, (ceiling - gains * (high + low)) / 2, 0.0)


def _gains(reader: ops.Conv, peaks: np.ndarray, free: np.ndarray, ceiling: float) -> np.ndarray:
    # The square root splits a channel's importance evenly between its values and its weights.
    # Depthwise kernels each have a weight scale of their own, so there all ranges can be equal.
    wanted = np.sign(peaks) if reader.groups > 1 else np.sqrt(peaks * np.abs(reader.weights).max((0, 1, 2)))
    if not wanted[free].any():
        return np.ones(len(peaks))
    wanted = np.maximum(wanted / wanted[free].max(), 1 / _MAX_GAIN) * ceiling
    gains = np.where(free & (peaks > 0), wanted / np.maximum(peaks, wanted / _MAX_GAIN**2), 1.0)
    if reader.weights.size == len(peaks) and reader.groups == 1 and free.all():
        # With one weight for each channel, the gain can also absorb that weight's rounding error.
        weights = np.abs(reader.weights.ravel()) / gains
        steps = 127 * weights / weights.max()
        gains *= np.where(steps > 0, steps / np.maximum(np.ceil(steps - 1e-6), 1), 1)
    return gains
