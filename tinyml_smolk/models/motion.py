"""The network that finds a heart rate in motion: convolutions along the frequency axis of `motion_spectra`."""

from typing import Any

import torch
from torch import nn

from tinyml_smolk.models.base import Network
from tinyml_smolk.signal.motion_spectra import ROWS
from tinyml_smolk.signal.rate_tracker import RATES_PER_BIN
from tinyml_smolk.spec import MOTION_CHANNELS, MOTION_SIGNAL, SignalSpec

MOTION_SPEC = SignalSpec("rate_tracking", channels=MOTION_CHANNELS, classes=("heart_rate",), **MOTION_SIGNAL)
# Each layer's channels and dilation, at three taps. An output sees 34 bpm to each side.
_LAYERS = ((16, 1), (16, 2), (12, 5), (RATES_PER_BIN, 1))


class MotionNetwork(Network):
    """Maps spectra `(batch, rows, bins)` to the evidence for each of the tracker's rates, `(batch, rates)`."""

    architecture = "smolk-motion"

    def __init__(self) -> None:
        super().__init__()
        inputs = (len(ROWS), *(channels for channels, _ in _LAYERS))
        self.convolutions = nn.ModuleList(
            nn.Conv1d(before, channels, 3, dilation=dilation, padding=dilation)
            for before, (channels, dilation) in zip(inputs, _LAYERS, strict=False)
        )
        for layer in self.layers[:-1]:
            nn.init.kaiming_normal_(layer.weight)

    @property
    def config(self) -> dict[str, Any]:
        return {}

    @property
    def layers(self) -> list[nn.Conv1d]:
        return [layer for layer in self.convolutions if isinstance(layer, nn.Conv1d)]

    def forward(self, spectra: torch.Tensor) -> torch.Tensor:
        *hidden, head = self.layers
        for layer in hidden:
            spectra = layer(spectra).relu()
        return head(spectra).transpose(1, 2).flatten(1)
