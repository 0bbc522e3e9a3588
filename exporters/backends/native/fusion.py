"""Finds banks of long kernels over one channel, with the activation and reduction that can run inside them."""

from dataclasses import dataclass
from typing import Literal, TypeGuard

from exporters.backends.native.conv_layers import is_short
from exporters.backends.native.fixed_point import sums_fit_a_word
from exporters.graph import CHANNELS, TIME, Graph, Node, Window, ops

# Profiled cycles: a tap of the fused kernel, a phase of its stride, and a tap of the general kernel.
_CYCLES = {8: (0.46, 9, 1.7), 16: (0.87, 9, 1.7), None: (2.4, 9, 4.0)}  # by the bits of a level
_SHORT_TAPS = 48  # with fewer taps than this in each phase of the stride, the short convolution is quicker
_PACKING_CYCLES = 5  # packing one input sample costs this, once for all channels
_FLOAT_GATHER_CYCLES = 8  # the general kernel gathers each tap at this cost, once for all channels
_LONGEST_INT16_TOTAL = 2**16 - 1


@dataclass(frozen=True)
class Bank:
    conv: ops.Conv
    activations: tuple[Node, ...] = ()  # those that follow as nodes of their own

    @property
    def slope(self) -> float:
        """In float, what the kernel multiplies a negative sum by."""
        leaky = [step.alpha for step in self.activations if isinstance(step, ops.LeakyRelu)]
        return leaky[0] if leaky else float(self.conv.activation == "none")


@dataclass(frozen=True)
class Fusion:
    sink: Literal["store", "mix", "total"]
    banks: tuple[Bank, ...]
    output: ops.Sliding

    @property
    def first(self) -> ops.Conv:
        return self.banks[0].conv

    @property
    def summing(self) -> ops.Conv | None:
        """The convolution that sums the banks' outputs. None if they are stored, or a pool averages them."""
        return self.output if self.sink != "store" and isinstance(self.output, ops.Conv) else None


def find_fusion(node: Node, graph: Graph) -> Fusion | None:
    """The fused layer whose output is `node`."""
    if (
        ops.is_pointwise_conv(node)
        and len(node.weights) == 1
        and len(graph.readers[node.source]) == 1
        and _sums_fit(node)
    ):
        found = [_bank(part, graph) for part in ops.branches(node.source)]
        banks = tuple(filter(None, found))
        if len(banks) == len(found) and len({(bank.conv.source, bank.conv.window.stride) for bank in banks}) == 1:
            return Fusion("mix", banks, node)
    if _sums_over_time(node) and (bank := _bank(node.source, graph)):
        return Fusion("total", (bank,), node)
    if not _is_long_filter(node) or (is_short(node) and node.window.kernel[1] < _SHORT_TAPS * node.window.stride[1]):
        return None
    return Fusion("store", (Bank(node),), node)


def _is_long_filter(node: Node) -> TypeGuard[ops.Conv]:
    if not isinstance(node, ops.Conv) or node.source.shape[CHANNELS] != 1 or node.window.dilation[1] > 1:
        return False
    window = node.window
    tap, phase, general_tap = _CYCLES[node.bits]
    general_tap += 0 if node.quant else _FLOAT_GATHER_CYCLES / len(node.weights)
    fused = window.kernel[1] * tap + window.stride[1] * (phase + _PACKING_CYCLES / len(node.weights))
    one_row = (window.kernel[0], window.stride[0], window.pads[0]) == (1, 1, (0, 0))
    has_form = node.bits == 8 or (node.activation != "relu6" and _sums_fit(node))
    return one_row and has_form and fused < window.kernel[1] * general_tap and node.shape[TIME] >= 8


def _sums_fit(node: ops.Conv) -> bool:
    return node.bits != 16 or sums_fit_a_word(node)


def _bank(node: Node, graph: Graph) -> Bank | None:
    """In int8 any run of activations is one table; in float there is room for one leaky ReLU, and in int16 for none."""
    activations: list[Node] = []
    while isinstance(node, ops.Lookup) and len(graph.readers[node]) == 1:
        activations.insert(0, node)
        node = node.source
    if not _is_long_filter(node) or len(graph.readers[node]) != 1:
        return None
    leaky = list(map(type, activations)) == [ops.LeakyRelu] and node.activation == "none" and not node.quant
    one_table = all(step.bits == 8 for step in (node, *activations))
    return Bank(node, tuple(activations)) if one_table or not activations or leaky else None


def _sums_over_time(node: Node) -> TypeGuard[ops.Sliding]:
    if not isinstance(node, ops.Conv | ops.AveragePool) or node.window != Window((1, node.source.shape[TIME])):
        return False
    if isinstance(node, ops.AveragePool):
        return node.quant is None
    if node.bits == 16 and node.source.shape[TIME] > _LONGEST_INT16_TOTAL:
        return False
    depthwise = node.groups == len(node.weights) == node.source.shape[CHANNELS]
    return depthwise and node.quant is not None and bool((node.weights == node.weights[:, :, :1]).all())
