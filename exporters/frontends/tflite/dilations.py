"""TensorFlow writes a dilated convolution as a plain one between SPACE_TO_BATCH_ND and BATCH_TO_SPACE_ND."""

import copy
import dataclasses
import math

import numpy as np

from exporters.frontends.tflite.file import Operator, Tensor, TfliteFile
from exporters.frontends.tflite.schema import schema
from exporters.graph import Shape

_RESHAPING = ("RESHAPE", "EXPAND_DIMS", "SQUEEZE")


def with_dilations(file: TfliteFile) -> TfliteFile:
    """The same sums as one dilated convolution. What it stands in for is left with no reader."""
    operators = []
    for step in file.operators:
        operators += (_dilated(file, step) if step.kind == "BATCH_TO_SPACE_ND" else None) or [step]
    runs = not any(_fails_in_micro(step) for step in file.operators if step.kind == "SPACE_TO_BATCH_ND")
    return dataclasses.replace(file, operators=operators, content=file.content if runs else None)


def _fails_in_micro(split: Operator) -> bool:
    """TFLite Micro pads with a value that it never sets. It also believes a file that, converted for any batch,
    states a batch of 1 after the split.
    """
    pads = split.operand(2).value
    return split.output.shape[0] == 1 or pads is None or bool(pads.any())


def _behind(file: TfliteFile, step: Operator) -> Operator | None:
    maker = file.maker(step.operand())
    return _behind(file, maker) if maker and maker.kind in _RESHAPING else maker


def _setting(values: object) -> Tensor:
    array, none = np.array(values, np.int64), np.zeros(0)
    return Tensor(-1, "", array.shape, array.shape, "int64", none, none, 0, array)


def _dilated(file: TfliteFile, merge: Operator) -> list[Operator] | None:
    conv = _behind(file, merge)
    split = _behind(file, conv) if conv and conv.kind in ("CONV_2D", "DEPTHWISE_CONV_2D") else None
    if not conv or not split or split.kind != "SPACE_TO_BATCH_ND" or conv.options.padding != schema.Padding.VALID:
        return None
    if any(step.operand(place).value is None for step in (split, merge) for place in (1, 2)):
        return None
    source, blocks, taps = split.operand(), split.setting(1), conv.operand(1).shape[1:3]
    if blocks != merge.setting(1) or len(blocks) != len(source.shape) - 2 or source.shape[0] != 1:
        return None

    def on_both_axes(values: list, neutral: object) -> list:
        """A 1-D layer has a second axis only for the convolution's sake."""
        return (
            values if len(values) == 2 else [neutral, *values] if conv.operand().shape[1] == 1 else [*values, neutral]
        )

    def like(tensor: Tensor, shape: Shape) -> Tensor:
        return dataclasses.replace(tensor, shape=tuple(shape))

    pads, crops = np.array(on_both_axes(split.setting(2), [0, 0])), np.array(on_both_axes(merge.setting(2), [0, 0]))
    sizes, dilation = on_both_axes(list(source.shape[1:-1]), 1), on_both_axes(blocks, 1)
    # The padding that only fills the last block is cropped again.
    pads -= crops
    made = (sizes + pads.sum(1) - (np.array(taps) - 1) * dilation).tolist()
    if pads.min() < 0 or math.prod(made) * conv.output.shape[-1] != math.prod(merge.output.shape):
        return None
    options = copy.copy(conv.options)
    options.dilationHFactor, options.dilationWFactor = dilation
    four_axes = like(source, (1, *sizes, source.shape[-1]))
    padded = like(source, (1, *(sizes + pads.sum(1)).tolist(), source.shape[-1]))
    result = like(conv.output, (1, *made, conv.output.shape[-1]))
    return [
        Operator("RESHAPE", [source], [four_axes], None),
        Operator("PAD", [four_axes, _setting([(0, 0), *pads, (0, 0)])], [padded], None),
        Operator(conv.kind, [padded, *conv.inputs[1:]], [result], options),
        Operator("RESHAPE", [result], merge.outputs, None),
    ]
