"""The kernel calls at the edges of a float island in an int8 model."""

from exporters.backends.native.layer import Site, call
from exporters.backends.tflite.reference.rounding import softmax_exponentials
from exporters.graph import ops


def quantise(node: ops.Quantise, site: Site) -> list[str]:
    return [call("sm_quantise_f32", node.scale, node.zero_point, node.size, *site.inputs, site.output)]


def dequantise(node: ops.Dequantise, site: Site) -> list[str]:
    return [call("sm_dequantise_s8", node.source.scale, node.source.zero_point, node.size, *site.inputs, site.output)]


def fine_softmax(node: ops.FineSoftmax, site: Site) -> list[str]:
    table, depth = site.constants.array(softmax_exponentials(node.source.scale)), node.shape[-1]
    return [call("sm_fine_softmax_s8", table, node.size // depth, depth, *site.inputs, site.output)]
