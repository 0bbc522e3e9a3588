"""Finds banks of long kernels over one channel, with the activation and reduction that can run inside them."""

from dataclasses import dataclass
from typing import Literal

from exporters.graph import CHANNELS, TIME, Graph, Node, Window
from exporters.native.conv_layers import is_short
from exporters.native.plain_layers import TABLE_OPS

# Cycles, from profiles: the fused kernel's for a tap and for each phase of the stride, and the general one's for a tap.
_INT8_CYCLES, _FLOAT_CYCLES = (0.46, 9, 1.7), (2.4, 9, 4.0)
_SHORT_TAPS = 24  # in each phase of the stride: below this, the short convolution is the quicker
_PACKING_CYCLES = 5  # for a sample, shared by all channels
_FLOAT_GATHER_CYCLES = 8  # the general kernel's for a tap, shared likewise


@dataclass(frozen=True)
class Bank:
    conv: Node
    activations: tuple[Node, ...] = ()  # those that follow as nodes of their own

    @property
    def last(self) -> Node:
        return (self.conv, *self.activations)[-1]


@dataclass(frozen=True)
class Fusion:
    sink: Literal["store", "mix", "total"]
    banks: tuple[Bank, ...]
    output: Node

    @property
    def first(self) -> Node:
        return self.banks[0].conv


def find_fusion(node: Node, graph: Graph) -> Fusion | None:
    """The fused layer whose output is `node`."""
    if node.is_pointwise_conv and len(node.weights) == 1 and len(graph.readers[node.source]) == 1:
        joined = node.source.op == "concat" and node.source.axis == CHANNELS
        found = [_bank(part, graph) for part in (node.source.inputs if joined else node.inputs)]
        banks = tuple(filter(None, found))
        if len(banks) == len(found) and len({(bank.conv.source, bank.conv.window.stride) for bank in banks}) == 1:
            return Fusion("mix", banks, node)
    if _sums_over_time(node) and (bank := _bank(node.source, graph)):
        return Fusion("total", (bank,), node)
    if not _is_long_filter(node) or (is_short(node) and node.window.kernel[1] < _SHORT_TAPS * node.window.stride[1]):
        return None
    return Fusion("store", (Bank(node),), node)


def _is_long_filter(node: Node) -> bool:
    if node.op != "conv" or node.source.shape[CHANNELS] != 1 or node.window.dilation[1] > 1:
        return False
    window = node.window
    tap, phase, general_tap = _INT8_CYCLES if node.quant else _FLOAT_CYCLES
    general_tap += 0 if node.quant else _FLOAT_GATHER_CYCLES / len(node.weights)
    fused = window.kernel[1] * tap + window.stride[1] * (phase + _PACKING_CYCLES / len(node.weights))
    one_row = (window.kernel[0], window.stride[0], window.pads[0]) == (1, 1, (0, 0))
    has_form = node.quant is not None or node.activation != "relu6"
    return one_row and has_form and fused < window.kernel[1] * general_tap and node.shape[TIME] >= 8


def _bank(node: Node, graph: Graph) -> Bank | None:
    """In int8 any run of activations is one table; in float there is room for one leaky ReLU."""
    activations: list[Node] = []
    while node.op in TABLE_OPS and len(graph.readers[node]) == 1:
        activations.insert(0, node)
        node = node.source
    if not _is_long_filter(node) or len(graph.readers[node]) != 1:
        return None
    leaky = [step.op for step in activations] == ["leaky_relu"] and node.activation == "none"
    return Bank(node, tuple(activations)) if node.quant or not activations or leaky else None


def _sums_over_time(node: Node) -> bool:
    if node.op not in ("conv", "average_pool") or node.window != Window((1, node.source.shape[TIME])):
        return False
    if node.op == "average_pool":
        return True
    depthwise = node.groups == len(node.weights) == node.source.shape[CHANNELS]
    return depthwise and node.quant is not None and bool((node.weights == node.weights[:, :, :1]).all())
