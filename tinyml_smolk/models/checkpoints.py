"""Checkpoints: safetensors files that also hold the architecture, the signal record and how the model was trained."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from tinyml_smolk.bundled import BUNDLED_NAMES, bundled_path
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.files import write_atomically
from tinyml_smolk.models.base import Model, Network, network_class
from tinyml_smolk.models.formats import NEEDING_EXPORT, ONNX, model_format
from tinyml_smolk.models.notebook_checkpoints import is_torch_file, load_notebook_model
from tinyml_smolk.spec import SignalSpec, require_known_version

__all__ = ["load_model", "save_model"]

FORMAT_VERSION = 1
METADATA_KEY = "smolk.checkpoint"
MAX_CHECKPOINT_BYTES = 256 * 2**20

Tensors = dict[str, torch.Tensor]


def save_model(model: Model, path: str | Path) -> None:
    """Write a checkpoint. The same model always gives the same bytes."""
    header = {
        "architecture": model.network.architecture,
        "config": model.network.config,
        "spec": model.spec.to_dict(),
        "provenance": model.provenance,
    }
    write_tensors(Path(path), model.network.state_dict(), header, METADATA_KEY)


def load_model(name_or_path: str | Path) -> Model:
    """Open a bundled model, a checkpoint of ours, or one saved by the SMoLK authors' notebooks.

    Nothing in the file is ever run as code.
    """
    path = bundled_path(str(name_or_path)) if name_or_path in BUNDLED_NAMES else Path(name_or_path)
    try:
        _require_openable(path)
        foreign = is_torch_file(path)
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}).", "Check the path and its permissions.") from error
    with torch.random.fork_rng(devices=[]):  # building a network draws its first weights
        model = load_notebook_model(path, MAX_CHECKPOINT_BYTES) if foreign else _load_checkpoint(path)
    if not all(tensor.isfinite().all() for tensor in model.network.state_dict().values()):
        raise InputError(f"{path} has weights that are not finite.", "Train the model again.")
    model.network.eval()
    return model


def state_synthetic_calibration(path: str | Path) -> None:
    """Record in a checkpoint that it may be calibrated on synthetic signals. Check that with `parity` on real ones."""
    model = load_model(path)
    model.provenance["calibration"] = "synthetic"
    save_model(model, path)


def require_checkpoint_place(path: Path) -> None:
    """Before long work: refuse a destination that cannot be written, or that holds anything but a checkpoint."""
    try:
        if path.exists():
            with path.open("rb") as file:
                # A safetensors file starts with a length of eight bytes and a JSON header.
                if (start := file.read(9)) and start[8:] != b"{":
                    raise InputError(f"{path} exists and is not a checkpoint of ours.", "Give another file name.")
        else:
            write_atomically(path, b"")
            path.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}).", "Give another file name.") from error


def write_tensors(path: Path, tensors: Tensors, header: dict[str, Any], key: str) -> None:
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    header = json.loads(json.dumps({"format_version": FORMAT_VERSION, **header}))
    # One metadata entry, since safetensors writes several in no fixed order.
    metadata = {key: json.dumps({**header, "sha256": _digest(tensors, header)})}
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def read_tensors(path: Path, key: str) -> tuple[Tensors, dict[str, Any]]:
    """What `write_tensors` stored under `key`, verified."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
        if key not in metadata:
            raise InputError(
                f"{path} holds tensors, but is not a checkpoint of ours.", "Give what `smolk train` wrote."
            )
        header = json.loads(metadata[key])
        require_known_version(f"The checkpoint {path}", header["format_version"], FORMAT_VERSION)
        if header.pop("sha256") != _digest(tensors, header):
            raise ValueError("its checksum does not match")
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise _damaged(path, first_line(error)) from error
    return tensors, header


def _require_openable(path: Path) -> None:
    found = model_format(path)
    if found:
        found.refuse_if_unreadable(path)
    if path.is_dir() and not found:
        raise InputError(f"{path} is a folder, not a model.", "Give a checkpoint, or a bundle's model.onnx.")
    if not path.exists():
        raise InputError(f"There is no model {path}.", f"Give a file, or one of {', '.join(BUNDLED_NAMES)}.")
    if found and found in NEEDING_EXPORT:
        raise InputError(f"{path} is {found.noun}.", "Run `smolk export` on it first, and give the bundle.")
    if found is ONNX:
        raise InputError(f"{path} is an ONNX file, and this needs PyTorch weights.", "Give the model's checkpoint.")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file.", "Copy the model to one.")
    if (size := path.stat().st_size) > MAX_CHECKPOINT_BYTES:
        raise InputError(
            f"{path} holds {size // 2**20} MiB, over the limit of {MAX_CHECKPOINT_BYTES // 2**20} MiB.",
            "Use a smaller model: the board has under 1 MiB of flash.",
        )


def _load_checkpoint(path: Path) -> Model:
    if model_format(path) is None and path.suffix != ".safetensors":
        raise InputError(
            f"{path} is not a whole checkpoint, nor a model in any other format that is known here.",
            "Give a checkpoint, an ONNX, Keras or TFLite file, a C array of the last, or a SavedModel folder.",
        )
    tensors, header = read_tensors(path, METADATA_KEY)
    try:
        network = _rebuild(header["architecture"], header["config"], tensors)
        return Model(network, SignalSpec.from_dict(header["spec"]), path.stem, dict(header["provenance"]))
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise _damaged(path, first_line(error)) from error


def _rebuild(architecture: str, config: dict[str, Any], tensors: Tensors) -> Network:
    kind = network_class(architecture)
    # Shapes are compared before any memory is taken, so a wrong configuration cannot ask for gigabytes.
    with torch.device("meta"):
        expected = kind(**config).state_dict()
    if {name: tensor.shape for name, tensor in expected.items()} != {name: t.shape for name, t in tensors.items()}:
        raise ValueError(f"its tensors are not those of a {architecture}")
    network = kind(**config)
    network.load_state_dict(tensors)
    return network


def _digest(tensors: Tensors, header: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(header, sort_keys=True).encode() + safetensors.torch.save(tensors)).hexdigest()


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is not a whole checkpoint ({reason}).", "Copy or save it again.")
