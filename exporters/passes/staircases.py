"""Kernels whose taps come in equal runs, as when a model was trained at a lower rate than it is given.

Each run only sees the total of its samples. So the signal is averaged once, and shorter kernels slide over that.
"""

import math
from collections import defaultdict

import numpy as np

from exporters.graph import CHANNELS, TIME, Graph, Node, Window, ops

# Averaging a sample costs about as much as this many MACs of a long kernel.
_AVERAGING_COST = 16


def _run_length(node: ops.Conv) -> int:
    """The longest runs of equal taps that start at the same samples for every output."""
    window = node.window
    common = math.gcd(window.kernel[1], window.stride[1], window.pads[1][0]) if window.dilation[1] == 1 else 1
    for run in range(common, 1, -1):
        if common % run == 0 and np.array_equal(node.weights, node.weights[:, :, ::run].repeat(run, axis=2)):
            return run
    return 1


def _averaged(signal: Node, run: int) -> Node:
    channels, window = signal.shape[CHANNELS], Window(stride=(1, run), pads=((0, 0), (0, -signal.shape[TIME] % run)))
    return ops.conv(signal, np.full((channels, 1, run, 1), 1 / run), None, window, channels, f"mean of {run} samples")


def _shortened(node: ops.Conv, averaged: Node, run: int) -> ops.Conv:
    window = node.window
    taps, stride, before = window.kernel[1] // run, window.stride[1] // run, window.pads[1][0] // run
    after = max(0, (node.shape[TIME] - 1) * stride + taps - before - averaged.shape[TIME])
    window = window.but(
        kernel=(window.kernel[0], taps), stride=(window.stride[0], stride), pads=(window.pads[0], (before, after))
    )
    return node.but(inputs=(averaged,), weights=node.weights[:, :, ::run] * run, window=window)


def average_runs_first(graph: Graph) -> Graph:
    sharing: dict[tuple[Node, int], list[ops.Conv]] = defaultdict(list)
    for node in graph.nodes:
        # A shorter signal must still give the same number of outputs, which a last, partial run could change.
        if isinstance(node, ops.Conv) and (run := _run_length(node)) > 1:
            shorter = _shortened(node, _averaged(node.source, run), run)
            if ops.slid_shape(shorter.source, shorter.window, 1)[:3] == node.shape[:3]:
                sharing[node.source, run].append(node)
    runs = {
        node: run
        for (signal, run), nodes in sharing.items()
        for node in nodes
        if sum(each.macs for each in nodes) * (1 - 1 / run) > _AVERAGING_COST * signal.size
    }
    averages: dict[tuple[Node, int], Node] = {}

    def change(old: Node, node: Node) -> Node | None:
        if old not in runs or not isinstance(node, ops.Conv):
            return None
        run = runs[old]
        return _shortened(node, averages.setdefault((node.source, run), _averaged(node.source, run)), run)

    return graph.map(change)
