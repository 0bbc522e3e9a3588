"""A network together with its signal record and its history."""

import importlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from tinyml_smolk.errors import InputError
from tinyml_smolk.models.receptive_field import ReceptiveField
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.spec import SignalSpec

__all__ = ["Model", "Network"]

_ARCHITECTURES = {
    "smolk-segmenter": ("segmenter", "SmolkSegmenter"),
    "smolk-live": ("live", "LiveSegmenter"),
    "smolk-motion": ("motion", "MotionNetwork"),
    "smolk-classifier": ("classifier", "SmolkClassifier"),
    "ecgencode-1": ("ecgencode", "EcgencodeModel1"),
    "ecgencode-2": ("ecgencode", "EcgencodeModel2"),
}
_BATCH = 32


class Network(torch.nn.Module):
    """One of our architectures. `forward` takes `model_inputs` and returns probabilities."""

    architecture: str

    @property
    def config(self) -> dict[str, Any]:
        """Constructor arguments, fit for JSON, that rebuild this network's shape."""
        raise NotImplementedError

    @property
    def receptive_field(self) -> ReceptiveField | None:
        """Stated by a network that takes any length, and whose outputs depend on nearby samples only."""
        return None


def network_class(architecture: str) -> type[Network]:
    if architecture not in _ARCHITECTURES:
        raise InputError(f"The architecture {architecture!r} is unknown.", f"Use one of {', '.join(_ARCHITECTURES)}.")
    module, name = _ARCHITECTURES[architecture]
    return getattr(importlib.import_module(f"tinyml_smolk.models.{module}"), name)


@dataclass
class Model:
    network: Network
    spec: SignalSpec
    name: str = "model"
    provenance: dict[str, Any] = field(default_factory=dict)  # how it was trained; fit for JSON

    @property
    def receptive_field(self) -> ReceptiveField | None:
        return self.network.receptive_field

    @property
    def calibrates_on_synthetic(self) -> bool:
        """Tells whether the checkpoint states that synthetic signals calibrate it, so an export needs no data."""
        return self.provenance.get("calibration") == "synthetic"

    def predict(self, windows: np.ndarray) -> np.ndarray:
        """Probabilities `(count, outputs)` for conditioned windows `(count, channels, window)`."""
        self.network.eval()
        device = next(self.network.parameters()).device
        batches = []
        with torch.no_grad():
            for start in range(0, len(windows), _BATCH):
                inputs = model_inputs(windows[start : start + _BATCH], self.spec)
                batches.append(self.network(*(torch.tensor(x, device=device) for x in inputs)).flatten(1).cpu())
        return torch.cat(batches).numpy()
