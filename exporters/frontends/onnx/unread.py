"""Refuses an ONNX node if its converter passed over one of its attributes or inputs."""

import onnx
from onnx import helper

from exporters.frontends.onnx.call import Call, UnsupportedError

# What a converter need not read, by operator. A number is the place of an input.
_SHOWN_BY_SHAPES: dict[str, tuple[str | int, ...]] = {
    "Reshape": ("allowzero", 1),
    "Flatten": ("axis",),
    "CastLike": (1,),
    "Squeeze": (1,),
    "Unsqueeze": (1,),
    "Conv": ("kernel_shape",),
    "ConvTranspose": ("kernel_shape", "output_padding"),
    "MaxPool": ("ceil_mode",),
    "AveragePool": ("ceil_mode",),
    "STFT": ("onesided",),
    "DFT": ("onesided", 1),
    **dict.fromkeys(("LSTM", "GRU", "RNN"), ("hidden_size",)),
}
_WITHOUT_EFFECT: dict[str, tuple[str | int, ...]] = {
    # Only training uses these.
    "Dropout": ("seed", 1),
    "BatchNormalization": ("momentum",),
    # Only an output or a mode that is refused uses these.
    "MaxPool": ("storage_order",),
    "Attention": ("qk_matmul_output_mode",),
    **dict.fromkeys(("Cast", "CastLike"), ("saturate", "round_mode")),
    # A finite signal has neither infinity.
    "IsInf": ("detect_negative", "detect_positive"),
}
_ON_ANY_OPERATOR = ("keepdims", "stash_type", "softmax_precision")  # a shape, and the precision of inner sums


def require_all_read(call: Call) -> None:
    """An attribute at its default passes, since a converter that does not ask has the default built in."""
    kind = call.proto.op_type
    schema = onnx.defs.get_schema(kind, call.opset)
    known = {*call.read, *_SHOWN_BY_SHAPES.get(kind, ()), *_WITHOUT_EFFECT.get(kind, ()), *_ON_ANY_OPERATOR}
    unread = [
        f"attribute {entry.name}"
        for entry in call.proto.attribute
        if entry.name not in known and not _is_default(entry, schema)
    ]
    unread += [
        f"input {schema.inputs[min(place, len(schema.inputs) - 1)].name}"
        for place, name in enumerate(call.proto.input)
        if name and place not in known
    ]
    if unread:
        raise UnsupportedError(f"its {' and '.join(unread)} cannot be translated")


def _is_default(entry: onnx.AttributeProto, schema: onnx.defs.OpSchema) -> bool:
    declared = schema.attributes.get(entry.name)
    if declared is None or not declared.default_value.type:
        return False
    return bool(helper.get_attribute_value(entry) == helper.get_attribute_value(declared.default_value))
