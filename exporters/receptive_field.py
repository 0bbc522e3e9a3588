"""Works out an ONNX model's receptive field from its operators, by the same walk that makes the streaming form."""

import onnx

from exporters.backends.streaming.tracks import follow_time
from exporters.frontends.onnx.importer import import_onnx, signal_inputs
from exporters.graph import rewrite
from exporters.graph.dependence import NotLocalError
from exporters.passes import builtins, folding
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.onnx_model import OnnxModel, read_onnx
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.models.receptive_field import ReceptiveField


def with_receptive_field(model: Predictor) -> Predictor:
    """Gives an ONNX model its receptive field, if it has one. Other models state their own."""
    spec = model.spec
    if isinstance(model, OnnxModel) and model.receptive_field is None and spec.kind.per_sample and not spec.spectrum:
        model.receptive_field = onnx_receptive_field(read_onnx(model.path), spec.window, spec.interleave)
    return model


def onnx_receptive_field(model: onnx.ModelProto, window: int, interleave: int = 1) -> ReceptiveField | None:
    """None unless every output depends on nearby samples only, and in the same way everywhere."""
    shapes = []
    for port in signal_inputs(model):
        *outer, last = (size.dim_value for size in port.type.tensor_type.shape.dim)
        shapes.append((*(size or 1 for size in outer), last or window))
    try:
        graph = rewrite(import_onnx(model, shapes), folding.merge_layouts, folding.sink_layout)
        graph = rewrite(graph, builtins.expand_affine, builtins.expand_layout)
        return follow_time(graph, window, interleave).receptive_field
    except (InputError, NotLocalError):  # ONNX Runtime runs operators that an export refuses
        return None
