"""Brings a file from any exporter and any year to the one dialect that the importer reads."""

import numpy as np
import onnx
from onnx import TensorProto, helper, inliner, numpy_helper, version_converter

from exporters.frontends.onnx.editing import (
    add_constant,
    all_graphs,
    attribute,
    refill,
    set_attributes,
    signal_inputs,
)
from exporters.frontends.onnx.importer import MIN_OPSET, standard_opset
from tinyml_smolk.errors import InputError, first_line

OLDEST_OPSET = 7
_IR_VERSIONS = range(7, 11)  # from the one that goes with MIN_OPSET to the last that ONNX Runtime 1.20 loads
_OTHER_FLOATS = (TensorProto.DOUBLE, TensorProto.FLOAT16, TensorProto.BFLOAT16)
_FIRST_CENTRED_RESIZE = 11


def modernised(model: onnx.ModelProto) -> onnx.ModelProto:
    """At opset 13 or later, with no functions of its own, and in float32 throughout."""
    opset = standard_opset(model)
    if opset < OLDEST_OPSET:
        raise InputError(f"The model uses opset {opset}.", f"Export it again with opset {OLDEST_OPSET} or later.")
    if model.functions:
        model = inliner.inline_local_functions(model)
    model.ir_version = min(max(model.ir_version, _IR_VERSIONS[0]), _IR_VERSIONS[-1])
    model.graph.name = model.graph.name or "model"
    used = {"", *(node.domain for graph in all_graphs(model.graph) for node in graph.node)}
    others = {entry.domain: entry.version for entry in model.opset_import if entry.domain in used - {"ai.onnx"}}
    refill(model.opset_import, (helper.make_opsetid(*entry) for entry in (others | {"": opset}).items()))
    refill(model.graph.input, signal_inputs(model))  # old files list their weights as inputs too
    for graph in all_graphs(model.graph):
        del graph.value_info[:]  # stated shapes go stale, and some exporters state wrong ones
        _to_float32(graph)
    for port in model.graph.output:
        port.type.tensor_type.ClearField("shape")
    for port in model.graph.input:
        _take_floats(model, port)
    _list_slice_bounds(model)
    return _upgraded(model, opset) if opset < MIN_OPSET else model


def _to_float32(graph: onnx.GraphProto) -> None:
    settings = [entry for node in graph.node for entry in node.attribute]
    for tensor in (*graph.initializer, *(entry.t for entry in settings if entry.HasField("t"))):
        if tensor.data_type in _OTHER_FLOATS:
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name))
    for entry in settings:
        if entry.name in ("to", "dtype") and entry.i in _OTHER_FLOATS:
            entry.i = TensorProto.FLOAT
    for port in (*graph.input, *graph.output):
        if port.type.tensor_type.elem_type in _OTHER_FLOATS:
            port.type.tensor_type.elem_type = TensorProto.FLOAT
    for node in graph.node:
        node.domain = "" if node.domain == "ai.onnx" else node.domain


def _take_floats(model: onnx.ModelProto, port: onnx.ValueInfoProto) -> None:
    """A model that takes a converter's whole numbers and casts them can take the same numbers as floats."""
    readers = [node.op_type for node in model.graph.node if port.name in node.input]
    if port.type.HasField("tensor_type") and set(readers) <= {"Cast", "Shape"}:
        port.type.tensor_type.elem_type = TensorProto.FLOAT


def _list_slice_bounds(model: onnx.ModelProto) -> None:
    """PyTorch can write a bound as one number, which ONNX Runtime takes only while it can optimise the node away."""
    single = {tensor.name: tensor for tensor in model.graph.initializer if not tensor.dims}
    for node in model.graph.node:
        for place, name in enumerate(node.input):
            if node.op_type == "Slice" and place and name in single:
                node.input[place] = add_constant(model, numpy_helper.to_array(single[name]).reshape(1))


def _upgraded(model: onnx.ModelProto, opset: int) -> onnx.ModelProto:
    for node in model.graph.node:
        # Old exporters wrote spatial=0 beside a gain for each channel, which is what spatial=1 means.
        if node.op_type == "BatchNormalization" and attribute(node, "spatial") is not None:
            set_attributes(node, spatial=1)
    try:
        upgraded = version_converter.convert_version(model, MIN_OPSET)
    except Exception as error:  # the converter raises several kinds
        raise InputError(
            f"The model cannot be brought from opset {opset} to {MIN_OPSET} ({first_line(error)}).",
            f"Export it again with opset {MIN_OPSET} or later.",
        ) from error
    for graph in all_graphs(upgraded.graph):
        del graph.value_info[:]
        for node in graph.node:
            # The converter leaves Resize with the newer defaults, which read from other places.
            if node.op_type == "Resize" and opset < _FIRST_CENTRED_RESIZE:
                set_attributes(node, coordinate_transformation_mode="asymmetric", nearest_mode="floor")
    refill(upgraded.metadata_props, model.metadata_props)
    return upgraded
