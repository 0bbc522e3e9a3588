"""Models saved with `torch.save` by the SMoLK authors' notebooks, as state dicts or as whole modules.

A whole module names classes. Each is replaced by an inert stand-in, and PyTorch's weights-only reader refuses any
other name, so nothing that the file asks for is imported or called.
"""

import dataclasses
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from tinyml_smolk.errors import InputError, SmolkWarning, first_line
from tinyml_smolk.models.base import Model, Network
from tinyml_smolk.models.classifier import CLASSIFIER_SPEC, SmolkClassifier
from tinyml_smolk.models.kernel_bank import KERNEL_LENGTHS
from tinyml_smolk.models.segmenter import PPG_SPEC, SmolkSegmenter

_ZIP_START = b"PK\x03\x04"
_OLD_FORMAT_START = b"\x80\x02\x8a\x0a"  # a pickled magic number, from PyTorch before 1.6
# How the names that a whole module holds end. The classifier's count of classes is a NumPy scalar.
_EXPECTED_NAMES = (
    ".LearnedFilters",
    "modules.conv.Conv1d",
    "modules.linear.Linear",
    "multiarray.scalar",
    "numpy.dtype",
)
_CONVOLUTIONS = ("conv1", "conv2", "conv3")
_CURE = "For any other network, export it to ONNX and give that file, or pass the module to smolk.export()."


class _Inert:
    """Receives a pickled object's attributes, and does nothing with them."""

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            vars(self).update(state)


def is_torch_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (_ZIP_START, _OLD_FORMAT_START)


def load_notebook_model(path: Path, max_bytes: int) -> Model:
    stored = _unpickle(path, max_bytes)
    try:
        tensors = _tensors(stored)
        if sum(tensor.numel() for tensor in tensors.values()) * 4 > max_bytes:
            raise ValueError("its tensors are larger than the file")
        model = _classifier(tensors, path) if "linear.weight" in tensors else _segmenter(tensors, path)
    except (AttributeError, KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        reason = f"it has no {error.args[0]}" if isinstance(error, KeyError) else first_line(error)
        raise InputError(f"{path} is not one of the SMoLK authors' models ({reason}).", _CURE) from error
    model.provenance = {"imported_from": path.name}
    return model


def _unpickle(path: Path, max_bytes: int) -> Any:
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            names = []
            if file.read(4) == _ZIP_START:
                _check_archive(path, max_bytes)
                names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
            if unknown := [name for name in names if not name.endswith(_EXPECTED_NAMES)]:
                raise InputError(f"{path} asks for {', '.join(sorted(unknown)[:3])}, which will not be run.", _CURE)
            file.seek(0)
            with torch.serialization.safe_globals([(_Inert, name) for name in names]):
                return torch.load(file, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except Exception as error:  # zip, pickle and PyTorch each have their own
        # PyTorch's message is left out: it suggests loading the file unsafely.
        if isinstance(error, pickle.UnpicklingError):
            raise InputError(f"{path} holds more than weights, and no code from a file is run.", _CURE) from error
        raise InputError(f"{path} is damaged.", "Copy it again.") from error


def _check_archive(path: Path, max_bytes: int) -> None:
    with zipfile.ZipFile(path) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > max_bytes:
            raise InputError(
                f"{path} unpacks to {size // 2**20} MiB, over the limit of {max_bytes // 2**20} MiB.",
                "Save only the network's state_dict().",
            )
        # PyTorch writes checksums but does not read them.
        if archive.testzip() is not None:
            raise zipfile.BadZipFile


def _tensors(stored: Any) -> dict[str, torch.Tensor]:
    if isinstance(stored, _Inert):
        return _module_tensors(vars(stored))
    if not isinstance(stored, dict):
        raise ValueError(f"it holds a {type(stored).__name__}")
    for key in ("state_dict", "model_state_dict", "model"):
        if key in stored:
            return _tensors(stored[key])
    return {name.removeprefix("module."): tensor.detach() for name, tensor in stored.items()}


def _module_tensors(module: dict[str, Any]) -> dict[str, torch.Tensor]:
    tensors = dict(module["_parameters"])
    padding = (0,) if "linear" in module["_modules"] else "same"
    expected = {"stride": (1,), "dilation": (1,), "padding": padding, "padding_mode": "zeros"}
    for name, layer in module["_modules"].items():
        for setting, value in expected.items():
            if vars(layer).get(setting, value) != value:
                raise ValueError(f"{name} has {setting} {vars(layer)[setting]}")
        tensors |= {f"{name}.{part}": tensor for part, tensor in layer._parameters.items() if tensor is not None}
    return {name: tensor.detach() for name, tensor in tensors.items()}


def _segmenter(tensors: dict[str, torch.Tensor], path: Path) -> Model:
    network = SmolkSegmenter(_counts(tensors))
    weights = [tensors.pop(f"w{group}").reshape(count) for group, count in enumerate(network.bank.counts, 1)]
    _fill(network, tensors, {"weights": torch.cat(weights)})
    return Model(network, PPG_SPEC, path.stem)


def _classifier(tensors: dict[str, torch.Tensor], path: Path) -> Model:
    count = len(tensors["linear.weight"])
    network = SmolkClassifier(_counts(tensors), classes=count, activation="leaky-relu")
    _fill(network, tensors, {name: tensors.pop(name) for name in ("linear.weight", "linear.bias")})
    cinc = (*CLASSIFIER_SPEC.classes, "noisy")
    classes = cinc[:count] if count in (3, 4) else tuple(f"class {index}" for index in range(count))
    warnings.warn(f"{path} does not name its classes; they are taken as {', '.join(classes)}.", SmolkWarning, 4)
    return Model(network, dataclasses.replace(CLASSIFIER_SPEC, classes=classes), path.stem)


def _counts(tensors: dict[str, torch.Tensor]) -> list[int]:
    for name, length in zip(_CONVOLUTIONS, KERNEL_LENGTHS, strict=True):
        if (shape := tuple(tensors[f"{name}.weight"].shape))[1:] != (1, length):
            raise ValueError(f"{name} is shaped {shape}, not (kernels, 1, {length})")
    return [len(tensors[f"{name}.weight"]) for name in _CONVOLUTIONS]


def _fill(network: Network, convolutions: dict[str, torch.Tensor], head: dict[str, torch.Tensor]) -> None:
    state = dict(head)
    for name, length in zip(_CONVOLUTIONS, KERNEL_LENGTHS, strict=True):
        for part in ("weight", "bias"):
            if len(tensor := convolutions.pop(f"{name}.{part}")):
                state[f"bank.groups.{length}.{part}"] = tensor
    if convolutions:
        raise ValueError(f"it also has {', '.join(list(convolutions)[:3])}")
    for name, expected in network.state_dict().items():
        if state[name].shape != expected.shape:
            raise ValueError(f"{name} is shaped {tuple(state[name].shape)}, not {tuple(expected.shape)}")
    network.load_state_dict(state)
