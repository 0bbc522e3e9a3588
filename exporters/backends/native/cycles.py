"""Estimates a graph's cycles from its layers' sizes alone, so that an export can weigh one width against another.

The rates were fitted to the virtual board, which `bench` asks for a far closer figure.
"""

import math

from exporters.graph import CHANNELS, Graph, Node, ops
from exporters.quantise.quantiser import Bits

Rates = dict[Bits, tuple[float, float]]  # by width: the cycles of a multiply-add, and those of an output value

_LONG_FILTER_TAPS, _FEWEST_SLIDING_STEPS = 48, 8
_LONG_FILTER: Rates = {8: (0.55, 10), 16: (0.85, 14), None: (2.4, 10)}
_DEPTHWISE: Rates = {8: (1.5, 20), 16: (1.8, 25), None: (6, 20)}
_LONG_MEAN: Rates = {8: (6, 150), 16: (17, 200), None: (23, 500)}
_CONV: Rates = {8: (1.25, 17), 16: (1.6, 15), None: (5, 15)}
_RATES: dict[type[Node], Rates] = {  # the first family that fits applies
    ops.Reshape: dict.fromkeys((8, 16, None), (0, 0)),
    ops.MaxPool: {8: (3, 3), 16: (4, 10), None: (25, 20)},
    ops.AveragePool: {8: (4, 20), None: (20, 20)},
    ops.Move: dict.fromkeys((8, 16, None), (0, 10)),
    ops.Concat: dict.fromkeys((8, 16, None), (0, 8)),
    ops.Recurrent: {8: (2, 0), None: (4, 0)},
    ops.Attention: {8: (1.2, 60), None: (4, 0)},
    ops.MatMul: {8: (1.5, 30), None: (6, 20)},
    ops.Quantise: dict.fromkeys((8, 16), (0, 40)),
    ops.Requantise: dict.fromkeys((8, 16), (0, 19)),
    ops.Dequantise: {None: (0, 12)},
    ops.Softmax: {8: (0, 95), 16: (0, 75), None: (0, 100)},
    ops.FineSoftmax: {None: (0, 100)},
    ops.Add: {8: (0, 35), 16: (0, 33), None: (0, 17)},
    ops.Mul: {8: (0, 45), 16: (0, 28), None: (0, 17)},
    Node: {8: (0, 8), 16: (0, 20), None: (0, 50)},  # functions of one value
}
_CONV_START_CYCLES, _WEIGHT_CYCLES = 1_500, 3  # to set up a convolution, and to fetch each of its weights
_SCORE_CYCLES = {8: 48, None: 90}  # of attention's softmax
_GATE_CYCLES = 130  # of each of a recurrent layer's gates at one step


def _rates(node: Node) -> Rates:
    if not isinstance(node, ops.Conv):
        return next(rates for family, rates in _RATES.items() if isinstance(node, family))
    if node.groups > 1:
        return _DEPTHWISE if node.size >= _FEWEST_SLIDING_STEPS * node.shape[CHANNELS] else _LONG_MEAN
    is_long = node.source.shape[CHANNELS] == 1 and node.window.kernel[1] >= _LONG_FILTER_TAPS
    return _LONG_FILTER if is_long else _CONV


def layer_cycles(node: Node, bits: Bits) -> float:
    """Estimates one layer at this width, or in float if it has no such form."""
    if not node.inputs:
        return 0.0
    rates = _rates(node)
    bits = bits if bits in rates else None
    of_mac, of_value = rates[bits]
    macs = node.size * math.prod(node.window.kernel) if isinstance(node, ops.Pool) else node.macs
    cycles = of_mac * macs + of_value * node.size
    if isinstance(node, ops.Conv) and node.groups == 1:
        cycles += _CONV_START_CYCLES + _WEIGHT_CYCLES * node.weight_count
    if isinstance(node, ops.Attention):
        cycles += _SCORE_CYCLES[bits] * math.prod(node.score_shape)
    if isinstance(node, ops.Recurrent):
        cycles += _GATE_CYCLES * node.steps * len(node.projections["incoming"].weights)
    return cycles


def estimated_cycles(graph: Graph) -> int:
    """Estimates one whole window on `native`."""
    return round(sum(layer_cycles(node, node.bits) for node in graph.nodes))
