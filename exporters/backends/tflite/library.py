"""What the pinned Arduino library's own kernels can run."""

from exporters.frontends.tflite.file import Operator, decode
from exporters.frontends.tflite.schema import unpack

_ANY_TYPE = """
    ADD ADD_N ARG_MAX ARG_MIN AVERAGE_POOL_2D BATCH_TO_SPACE_ND BROADCAST_TO CAST CONCATENATION CONV_2D CUMSUM
    DEPTHWISE_CONV_2D DEPTH_TO_SPACE DEQUANTIZE DIV ELU EXPAND_DIMS FILL FULLY_CONNECTED GATHER GATHER_ND HARD_SWISH
    L2_NORMALIZATION LEAKY_RELU LOGISTIC LOG_SOFTMAX MAXIMUM MAX_POOL_2D MEAN MINIMUM MIRROR_PAD MUL PACK PAD PADV2
    PRELU QUANTIZE REDUCE_MAX RELU RELU6 RESHAPE RESIZE_BILINEAR RESIZE_NEAREST_NEIGHBOR SELECT_V2 SHAPE SLICE SOFTMAX
    SPACE_TO_BATCH_ND SPACE_TO_DEPTH SPLIT SPLIT_V SQUARED_DIFFERENCE SQUEEZE STRIDED_SLICE SUB SUM SVDF TANH TRANSPOSE
    TRANSPOSE_CONV UNIDIRECTIONAL_SEQUENCE_LSTM UNPACK ZEROS_LIKE ABS RSQRT EQUAL NOT_EQUAL GREATER GREATER_EQUAL LESS
    LESS_EQUAL LOGICAL_AND LOGICAL_NOT LOGICAL_OR WHILE
"""
_FLOAT_ONLY = "CEIL COS EXP FLOOR FLOOR_DIV FLOOR_MOD L2_POOL_2D LOG NEG ROUND SIN SQRT SQUARE"
_IN_INT16 = """
    ADD CAST CONCATENATION CONV_2D DEPTHWISE_CONV_2D FULLY_CONNECTED LEAKY_RELU LOGISTIC PAD QUANTIZE RESHAPE SOFTMAX
    STRIDED_SLICE TANH
"""
_MOST_CONCATENATED = 10


def what_the_library_lacks(content: bytes) -> list[str]:
    """Each operator or form of one in a .tflite that the library's own kernels refuse."""
    lacks = {_lack(operator) for graph in decode(unpack(content)) for operator in graph.operators}
    return sorted(filter(None, lacks))


def _lack(operator: Operator) -> str | None:
    name, int8 = operator.kind, operator.output.dtype == "int8"
    if operator.output.dtype == "int16" and name not in _IN_INT16.split():
        return f"{name} in int16"
    if name in _FLOAT_ONLY.split():
        return f"{name} in int8" if int8 else None
    if name not in _ANY_TYPE.split():
        return name
    if name == "FULLY_CONNECTED" and int8 and len(operator.operand(1).scales) > 1:
        return "FULLY_CONNECTED with a scale for each channel"
    if name == "CONCATENATION" and len(operator.inputs) > _MOST_CONCATENATED:
        return f"CONCATENATION of over {_MOST_CONCATENATED} tensors"
    return None
