"""The segmenter made for wearing: a SMoLK kernel bank, then a small second stage at four frames a second."""

from typing import Any

import torch
from torch import nn
from torch.nn import functional

from tinyml_smolk.models.base import Network
from tinyml_smolk.models.receptive_field import ReceptiveField
from tinyml_smolk.spec import SignalSpec

__all__ = ["LiveSegmenter"]

LIVE_SPEC = SignalSpec(
    "segmentation", rate_hz=32.0, window=256, band_hz=(0.5, 10.0), normalisation="running", settling=True
)
KERNEL_LENGTHS = (64, 32, 16)
FRAME = 8  # samples that share one probability
_BANK_LOOK_AHEAD = 8  # samples
# Each context layer's dilation, and how many frames it looks ahead. The rest of its receptive field lies in the past.
_CONTEXT = ((1, 1), (2, 2), (4, 0))
_HEAD_FRAMES = 3


class _Convolution(nn.Conv1d):
    """Zero-padded to one output for each stride. An output sees `ahead` inputs beyond its own stride."""

    def __init__(self, inputs: int, outputs: int, taps: int, ahead: int, stride: int = 1, dilation: int = 1) -> None:
        super().__init__(inputs, outputs, taps, stride, dilation=dilation)
        self.margins = (dilation * (taps - 1) + 1 - stride - ahead, ahead)
        nn.init.kaiming_normal_(self.weight)

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return super().forward(functional.pad(input, self.margins))


class LiveSegmenter(Network):
    """Maps `(batch, 1, time)` to each sample's probability of being artifact. `time` is a multiple of 8.

    An output depends on the next 51 samples at most, so a board can stream it with a short delay.
    """

    architecture = "smolk-live"

    def __init__(self, kernels_per_length: int = 8, width: int = 24) -> None:
        super().__init__()
        self.kernels_per_length, self.width = kernels_per_length, width
        self.bank = nn.ModuleList(
            _Convolution(1, kernels_per_length, length, _BANK_LOOK_AHEAD, stride=2) for length in KERNEL_LENGTHS
        )
        self.stage = nn.ModuleList(
            [
                _Convolution(kernels_per_length * len(KERNEL_LENGTHS), width, 4, ahead=1, stride=2),
                *(_Convolution(width, width, 3, ahead, dilation=dilation) for dilation, ahead in _CONTEXT),
            ]
        )
        self.head = _Convolution(width, 1, _HEAD_FRAMES, ahead=1)

    @property
    def config(self) -> dict[str, Any]:
        return {"kernels_per_length": self.kernels_per_length, "width": self.width}

    @property
    def groups(self) -> list[_Convolution]:
        """The bank's convolutions, long kernels first."""
        return [group for group in self.bank if isinstance(group, _Convolution)]

    @property
    def layers(self) -> list[_Convolution]:
        """The convolutions after the bank, in order."""
        return [layer for layer in (*self.stage, self.head) if isinstance(layer, _Convolution)]

    @property
    def receptive_field(self) -> ReceptiveField:
        back, ahead = max(group.margins for group in self.groups)
        for layer in self.layers:
            spacing = FRAME // layer.stride[0]  # samples between two of its inputs
            back, ahead = back + spacing * layer.margins[0], ahead + spacing * layer.margins[1]
        return ReceptiveField(back + FRAME - 1, ahead + FRAME - 1, FRAME)

    def frame_logits(self, signals: torch.Tensor) -> torch.Tensor:
        """One logit for each `FRAME` samples, `(batch, 1, frames)`."""
        features = functional.max_pool1d(torch.cat([group(signals).relu() for group in self.bank], 1), 2)
        for layer in self.stage:
            features = layer(features).relu()
        return self.head(features)

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        return functional.interpolate(self.frame_logits(signals).sigmoid(), scale_factor=FRAME, mode="nearest")
