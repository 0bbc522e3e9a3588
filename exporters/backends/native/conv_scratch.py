"""The scratch of the general int8 convolutions. The C works out the same from the shapes, and a test holds both."""

from math import ceil

from exporters.backends.memory import round_up
from exporters.graph import CHANNELS, ops

_MOST_TILES, _GROUP_HEADER = 16, 68
_LEAST_SCRATCH, _MOST_SCRATCH, _LONGEST_TILED_PATCH = 2048, 14 * 1024, 896
_SLICE, _NEVER_SLICED, _FEWEST_SLICED_CHANNELS, _CORNER_BYTES = 64, 128, 12, 12
_PATCH_BYTES, _LONGEST_RUN, _MIXED_RUN = 2048, 128, 256
_BLOCK_SAMPLES, _WIDEST_BLOCK, _TAP_STEP_BYTES = 3072, 48, 48


def conv_bytes(node: ops.Conv) -> int:
    """As sm_conv_s8_scratch."""
    (_, in_height, in_time, channels), (_, height, time, outputs) = node.source.shape, node.shape
    window, depth = node.window, node.weights[0].size
    words = ceil(depth / 4)
    if height * time < 3:
        return 4 * outputs + 12 * words
    spans_height = (window.kernel[0], window.dilation[0], window.pads[0][0], height) == (in_height, 1, 0, 1)
    keeps_time = (window.kernel[1], window.stride[1], window.pads[1][0], time) == (1, 1, 0, in_time)
    if channels == 1 and outputs < 8 and spans_height and keeps_time and in_height % 2 == 0 and in_time >= 4:
        return 4 * _MIXED_RUN + 2 * in_height
    if outputs >= 4:
        tiled, repacks = _tiled_bytes(node)
        too_long = depth > _LONGEST_TILED_PATCH
        if channels >= _FEWEST_SLICED_CHANNELS and (too_long or (repacks and depth > _NEVER_SLICED)):
            return _sliced_bytes(node)
        if not too_long:
            return tiled
    run = 4 * max(1, min(_PATCH_BYTES // 16 // words, ceil(min(time, _LONGEST_RUN) / 4)))
    return 4 * words + run * (4 + 4 * words)


def _budget(node: ops.Conv) -> int:
    return min(max(2 * (node.source.size + node.size), _LEAST_SCRATCH), _MOST_SCRATCH)


def _sliced_bytes(node: ops.Conv) -> int:
    (_, height, time, outputs), budget = node.shape, _budget(node)
    tiles, groups = min(ceil(height * time / 3), _MOST_TILES, budget // (16 * _SLICE)), ceil(outputs / 4)
    passes = ceil(groups / ((budget - 8 * _SLICE * tiles) // (48 * _MOST_TILES)))
    return 48 * _MOST_TILES * ceil(groups / passes) + (8 * _SLICE + 3 * _CORNER_BYTES) * tiles + 11 * _SLICE


def _tiled_bytes(node: ops.Conv) -> tuple[int, bool]:
    """And whether tiles or filters are packed much more than once."""
    (_, height, time, outputs), window, depth = node.shape, node.window, node.weights[0].size
    units = max(2, _budget(node) // (8 * depth + _GROUP_HEADER))
    all_tiles, groups = ceil(height * time / 3), ceil(outputs / 4)
    most = min(all_tiles, _MOST_TILES)
    tiles = min(most, max(units - groups, ceil(units / 4)))
    slots, passing_tiles = min(groups, units - tiles), min(most, units - 1)
    passing, keeping = ceil(all_tiles / passing_tiles) * groups + all_tiles, ceil(groups / slots) * all_tiles + groups
    if passing <= keeping:
        tiles, slots = passing_tiles, 1
    pointwise = window.kernel == window.stride == (1, 1) and not window.padded
    copies = 0 if pointwise else round_up(3 * depth, 4)
    size = 48 * _MOST_TILES + 8 * depth * (tiles + slots) + slots * _GROUP_HEADER + copies
    return size, 2 * min(passing, keeping) > 3 * (all_tiles + groups)


def depthwise_bytes(node: ops.Conv) -> int:
    """As sm_depthwise_s8_scratch."""
    (_, height, time, outputs), window = node.shape, node.window
    if height * time < 3 and outputs == node.source.shape[CHANNELS] >= 4:
        return 0
    taps, stride, dilation = window.kernel[1], window.stride[1], window.dilation[1]
    tile_stride, phases = 2 if (stride, dilation) == (2, 1) else 1, dilation if stride == 1 else 1
    lines = 1 if tile_stride == 2 else taps if min(stride, dilation) > 1 else min(stride, taps)
    planes = min(4, node.source.shape[CHANNELS]) * lines
    step_taps, tall, samples = 2 + tile_stride, window.span(0), _BLOCK_SAMPLES // planes
    row_steps = ceil(ceil(taps / lines) / step_taps)
    overhang = round_up(step_taps * row_steps - tile_stride, 2)
    widest = min(samples // tall - overhang, _WIDEST_BLOCK * tile_stride if tall > 1 else samples)
    pitch = 6 * tile_stride * max(1, min(ceil(time / (6 * phases)), widest // (6 * tile_stride))) + overhang
    rows = min(height, max(0, samples // pitch - tall) // window.stride[0] + 1)
    line_samples = ((rows - 1) * window.stride[0] + tall) * pitch
    return lines * window.kernel[0] * row_steps * _TAP_STEP_BYTES + 2 * planes * line_samples
