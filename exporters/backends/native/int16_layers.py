"""The kernel calls of int16 layers other than convolutions, and of the conversions at their edges."""

from exporters.backends.native import fixed_point
from exporters.backends.native.layer import Site, call
from exporters.backends.native.plain_layers import broadcast_walk
from exporters.backends.tflite.int16_lowering import product_gain
from exporters.backends.tflite.reference import tables
from exporters.graph import Node, ops


def lookup(node: ops.LookupTable, site: Site) -> list[str]:
    return [call("sm_lookup_s16", site.constants.array(node.table(ops.KNOTS)), node.size, *site.inputs, site.output)]


def mul(node: ops.Mul, site: Site) -> list[str]:
    params = {"walk": broadcast_walk(node), "gain": product_gain(node), "relu": node.activation == "relu"}
    return [call("sm_mul_s16", site.constants.structs("sm_mul_s16_params", params), *site.inputs, site.output)]


def leaky_relu(node: ops.LeakyRelu, site: Site) -> list[str]:
    return _two_slopes(node, site, node.alpha)


def _two_slopes(node: Node, site: Site, below_zero: float) -> list[str]:
    slopes = (node.source.scale * slope / node.scale for slope in (1.0, fixed_point.in_float32(below_zero)))
    scalings = site.constants.structs("sm_scaling", *(fixed_point.scaling(0, slope) for slope in slopes))
    return [call("sm_leaky_relu_s16", scalings, node.size, *site.inputs, site.output)]


def sigmoid(node: ops.Logistic | ops.Tanh, site: Site) -> list[str]:
    multiplier, shift = tables.sigmoid_scaling(node.source.scale, isinstance(node, ops.Tanh))
    params = {"table": site.constants.array(tables.sigmoid_table()), "multiplier": multiplier, "shift": shift}
    stored = site.constants.structs("sm_sigmoid_s16_params", params)
    return [call(f"sm_{node.kind}_s16", stored, node.size, *site.inputs, site.output)]


def softmax(node: ops.Softmax, site: Site) -> list[str]:
    exponentials, reciprocals = map(site.constants.array, tables.softmax_tables())
    scaling = fixed_point.scaling(0, node.source.scale / tables.SOFTMAX_STEP)
    params = {"exponentials": exponentials, "reciprocals": reciprocals, "scaling": scaling}
    stored, depth = site.constants.structs("sm_softmax_s16_params", params), node.shape[-1]
    return [call("sm_softmax_s16", stored, node.size // depth, depth, *site.inputs, site.output)]


def requantise(node: ops.Requantise, site: Site) -> list[str]:
    """Changes the scale of values that are int16 before, after, or both."""
    if node.bits == node.source.bits:
        return _two_slopes(node, site, 1.0)
    scaling = fixed_point.scaling(-node.source.zero_point, node.source.scale / node.scale)
    stored = site.constants.structs("sm_scaling", scaling)
    if node.bits == 16:
        return [call("sm_requantise_s8_to_s16", stored, node.size, *site.inputs, site.output)]
    return [call("sm_requantise_s16_to_s8", stored, node.zero_point, node.size, *site.inputs, site.output)]


def quantise(node: ops.Quantise, site: Site) -> list[str]:
    return [call("sm_quantise_to_s16", node.scale, node.size, *site.inputs, site.output)]
