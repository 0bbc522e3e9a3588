"""Segmenters whose every output depends only on nearby samples, and which can so run on part of a window."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tinyml_smolk.inference.locality import NotLocalError, Reach, stitched
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.signal.preparation import scales_by_position
from tinyml_smolk.spec import SignalSpec

_WINDOWS_IN_CACHE = 4
_BROADCASTING = frozenset({"Add", "Sub", "Mul", "Concat"})
_ANY_LENGTH = (
    _BROADCASTING
    | {"Conv", "Pad", "ReduceSum", "BatchNormalization", "Identity"}
    | {"Relu", "LeakyRelu", "Elu", "Clip", "Sigmoid", "Tanh"}
)
# Our own networks that are local by construction and take any length, with the product of their strides.
_NETWORK_PERIODS = {"smolk-segmenter": 1, "smolk-live": 8}
_NETWORK_BLOCK = 2048  # samples; longer blocks would only fill the memory

# A conditioned signal (channels, time) to each sample's probability, not yet smoothed.
StreamModel = Callable[[np.ndarray], np.ndarray]
# (normalised windows, start, stop) to what the model would give for those samples from the whole windows.
LocalModel = Callable[[np.ndarray, int, int], np.ndarray]


def stream_model(model: Predictor, path: str | Path | None) -> StreamModel | None:
    """What the board's streaming form computes, with zeros after the signal's end. None if there is no such form."""
    spec, network = model.spec, getattr(model, "network", None)
    if not spec.kind.per_sample or scales_by_position(spec) or spec.spectrum:
        return None
    if hasattr(model, "reach"):
        reach, window = model.reach, spec.window
    elif network is not None:
        reach = _network_reach(network)
        window = _NETWORK_BLOCK + sum(reach or ())
    else:
        from tinyml_smolk.models.onnx_model import OnnxModel, read_onnx

        path = model.path if isinstance(model, OnnxModel) else path
        reach, window = None if path is None else _reach(read_onnx(Path(path)), spec), spec.window
    return None if reach is None else functools.partial(stitched, model.predict, window=window, reach=reach)


def _network_reach(network: Any) -> Reach | None:
    """An upper bound, which costs a little more work and changes no output."""
    period = _NETWORK_PERIODS.get(getattr(network, "architecture", ""))
    if period is None:
        return None
    spans = [layer.kernel_size[0] * layer.dilation[0] for layer in network.modules() if hasattr(layer, "dilation")]
    return Reach(period * sum(spans), period * sum(spans), period)


def local_model(model: Predictor, path: str | Path | None) -> LocalModel | None:
    """None if the model, opened from `path` if that is known, needs whole windows."""
    network = getattr(model, "network", None)
    if network is not None:
        return _local_network(network) if network.architecture == "smolk-segmenter" else None
    return None if path is None or model.spec.spectrum else _local_onnx(Path(path), model.spec)


def _local_network(network: Any) -> LocalModel:
    """Each kernel group as a matrix product, which for so few outputs is much quicker than a convolution."""
    import torch

    convolutions = network.bank.convolutions
    weights = network.weights.split([group.out_channels for group in convolutions])
    reach = max(group.kernel_size[0] for group in convolutions) // 2

    @torch.no_grad()
    def run(prepared: np.ndarray, start: int, stop: int) -> np.ndarray:
        padded = torch.nn.functional.pad(torch.tensor(prepared[:, 0], device=network.weights.device), (reach, reach))
        logits = padded.new_zeros(len(padded), stop - start)
        for group, weight in zip(convolutions, weights, strict=True):
            taps, kernels = group.kernel_size[0], group.weight[:, 0].T.contiguous()
            frames = padded[:, reach - (taps - 1) // 2 :].unfold(1, taps, 1)[:, start:stop]
            for some, summed in zip(frames.split(_WINDOWS_IN_CACHE), logits.split(_WINDOWS_IN_CACHE), strict=True):
                summed.view(-1).addmv_(torch.addmm(group.bias, some.flatten(0, 1), kernels).relu_(), weight)
        return logits.sigmoid().cpu().numpy()

    return run


def _local_onnx(path: Path, spec: SignalSpec) -> LocalModel | None:
    """The same graph with its length left open, if nothing in it is tied to that length."""
    from tinyml_smolk.models.onnx_model import open_session, read_onnx

    model = read_onnx(path)
    graph = model.graph
    reach, sizes = _reach(model, spec), graph.input[0].type.tensor_type.shape.dim
    if reach is None or reach.period > 1 or 2 * sum(reach) >= spec.window or len(sizes) != 3:
        return None
    sizes[2].dim_param = "time"
    graph.output[0].type.tensor_type.ClearField("shape")
    graph.ClearField("value_info")
    if not _takes_any_length(model):
        return None
    session = open_session(model)

    def run(prepared: np.ndarray, start: int, stop: int) -> np.ndarray:
        # No shorter than the reach, since a layer without padding needs that much.
        low = max(0, min(start - reach.back, spec.window - sum(reach)))
        feeds = ({graph.input[0].name: x[None, :, low : max(stop + reach.ahead, sum(reach))]} for x in prepared)
        return np.stack([session.run(None, feed)[0].ravel()[start - low : stop - low] for feed in feeds])

    return run


def _takes_any_length(model: Any) -> bool:
    """Only operators that name no length, and no constant with a value for each sample."""
    graph = model.graph
    shapes = {tensor.name: tuple(tensor.dims) for tensor in graph.initializer}
    shapes |= {node.output[0]: tuple(node.attribute[0].t.dims) for node in graph.node if node.op_type == "Constant"}
    signals = {graph.input[0].name}
    for node in graph.node:
        if not signals.intersection(node.input):
            continue
        constants = [name for name in node.input if name and name not in signals]
        broadcast = constants if node.op_type in _BROADCASTING else []
        if node.op_type not in _ANY_LENGTH or any(shapes.get(name, (0,))[-1:] not in ((), (1,)) for name in broadcast):
            return False
        signals.update(node.output)
    return True


def _reach(model: Any, spec: SignalSpec) -> Reach | None:
    from tinyml_smolk.inference.onnx_reach import onnx_reach

    try:
        return onnx_reach(model, spec.window, spec.interleave)
    except NotLocalError:
        return None
