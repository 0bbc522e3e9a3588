"""Runs a SavedModel in TensorFlow, which does not show the layers inside its function."""

import zipfile
from pathlib import Path

import numpy as np

from exporters.checks.frameworks.base import Encoding, Input, Runner, Tensors
from exporters.frontends.saved_model import load_signature


class SavedModelRunner(Runner):
    name = "TensorFlow"

    def __init__(self, archive: Path) -> None:
        with zipfile.ZipFile(archive) as packed:
            packed.extractall(folder := archive.with_name("saved_model"))
        self._owner, self._serve = load_signature(folder)
        self._ports = self._serve.structured_input_signature[1]
        # The export knows each input by the name that TFLite's converter gave it.
        self.inputs = [
            Input(f"serving_default_{name}:0", port.shape.as_list(), Encoding(port.dtype.name))
            for name, port in self._ports.items()
        ]

    def _outputs(self, arguments: list[np.ndarray]) -> Tensors:
        results = self._serve(**dict(zip(self._ports, arguments, strict=True)))
        return {name: values.numpy() for name, values in results.items()}


open_runner = SavedModelRunner
