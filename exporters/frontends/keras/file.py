"""Reads a .keras or .h5 file as plain data: JSON and arrays. Keras is never imported, so nothing in a file can run."""

import io
import json
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from exporters.frontends.limits import MAX_WEIGHTS, read_model_file, require_within
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.onnx_model import MAX_MODEL_BYTES
from tinyml_smolk.recordings.formats.hdf5 import datasets_in, open_hdf5

Config = dict[str, Any]
Arrays = dict[str, np.ndarray]  # by path, in the order in which Keras lists each layer's weights

_WHOLE_MODEL = "Save it with model.save(), which stores the layers and their weights in one file."
# A .keras file sorts a layer's parts by name. This is their order in its list of weights.
_PARTS = ("forward_layer", "backward_layer", "query_dense", "key_dense", "value_dense", "output_dense")


@dataclass(frozen=True)
class Weights:
    """Those of one layer, or of a model and all its layers."""

    arrays: Arrays
    by_class: bool  # a .keras file names a layer's folder for its class, and an .h5 file for the layer

    def listed(self) -> list[np.ndarray]:
        return list(self.arrays.values())

    def of_layer(self, name: str, kind: str, earlier_of_its_kind: int) -> "Weights":
        if self.by_class:
            words = re.sub("([a-z])([A-Z])", r"\1_\2", re.sub("(.)([A-Z][a-z]+)", r"\1_\2", kind)).lower()
            number = f"_{earlier_of_its_kind}" if earlier_of_its_kind else ""
            folder = "(functional|model)" if words in ("functional", "model") else re.escape(words)
            patterns = [f"(layer/)?(layers|_layer_checkpoint_dependencies)/{folder}{number}/"]
        else:
            # TensorFlow numbers a scope whose name is taken.
            patterns = [f"{re.escape(name)}\n", f"(.*?/)??{re.escape(name)}/", f"(.*?/)??{re.escape(name)}_\\d+/"]
            patterns = patterns[:1] if any("\n" in path for path in self.arrays) else patterns[1:]
        for pattern in patterns:
            found = {path[m.end() :]: array for path, array in self.arrays.items() if (m := re.match(pattern, path))}
            if found:
                return Weights(found, self.by_class)
        return Weights({}, self.by_class)


@dataclass(frozen=True)
class KerasFile:
    config: Config
    weights: Weights
    major_version: int


def read_keras(path: Path) -> KerasFile:
    content = io.BytesIO(read_model_file(path))
    return _from_archive(content, path) if content.getvalue().startswith(b"PK") else _from_hdf5(content, path)


def _from_archive(content: io.BytesIO, path: Path) -> KerasFile:
    with zipfile.ZipFile(content) as archive:
        if "model.weights.h5" not in archive.namelist():
            raise InputError(f"{path} holds no model.weights.h5.", _WHOLE_MODEL)
        require_within(sum(entry.file_size for entry in archive.infolist()), MAX_MODEL_BYTES, "bytes when unpacked")
        config, metadata = (json.loads(archive.read(name)) for name in ("config.json", "metadata.json"))
        with open_hdf5(path, io.BytesIO(archive.read("model.weights.h5"))) as store:
            # Keras 2 on Windows wrote its paths with backslashes.
            found = {name.replace("\\", "/").lstrip("/"): dataset for name, dataset in datasets_in(store).items()}
            names = sorted((name for name in found if not name.startswith("optimizer")), key=_listing_order)
            arrays = _read({name: found[name] for name in names})
    return KerasFile(config, Weights(arrays, by_class=True), _major(metadata.get("keras_version", "3")))


def _listing_order(name: str) -> list[tuple[int, int, str]]:
    parts = [part.lstrip("_") for part in name.split("/")]
    return [(_PARTS.index(p) if p in _PARTS else -1, int(p) if p.isdigit() else 0, p) for p in parts]


def _from_hdf5(content: io.BytesIO, path: Path) -> KerasFile:
    with open_hdf5(path, content) as store:
        if "model_config" not in store.attrs or "model_weights" not in store:
            raise InputError(f"{path} holds weights but not the model's layers.", _WHOLE_MODEL)
        layers, datasets = store["model_weights"], dict[str, h5py.Dataset]()
        for layer in _names(layers, "layer_names"):
            # No layer's name has a line break, so it marks where the name ends.
            datasets |= {f"{layer}\n{name}": layers[layer][name] for name in _names(layers[layer], "weight_names")}
        config, version = json.loads(_text(store.attrs["model_config"])), store.attrs.get("keras_version", "2")
        return KerasFile(config, Weights(_read(datasets), by_class=False), _major(_text(version)))


def _names(group: h5py.Group, key: str) -> list[str]:
    """A long list is split over numbered attributes."""
    parts = [key] if key in group.attrs else [f"{key}{number}" for number in range(len(group.attrs))]
    return [_text(name) for part in parts for name in group.attrs.get(part, ())]


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _major(version: str) -> int:
    return int(version.partition(".")[0])


def _read(datasets: dict[str, h5py.Dataset]) -> Arrays:
    require_within(sum(dataset.size or 0 for dataset in datasets.values()), MAX_WEIGHTS, "weights")
    if other := next((name for name, dataset in datasets.items() if dataset.dtype.kind not in "biuf"), None):
        raise ValueError(f"{other.replace(chr(10), '/')} does not hold numbers")
    return {name: np.asarray(dataset[()]) for name, dataset in datasets.items()}
