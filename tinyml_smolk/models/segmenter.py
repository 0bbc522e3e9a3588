"""The SMoLK segmenter: the sigmoid of a weighted sum of rectified kernel responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from tinyml_smolk.models.base import Network
from tinyml_smolk.models.kernel_bank import KernelBank
from tinyml_smolk.models.receptive_field import ReceptiveField
from tinyml_smolk.spec import SignalSpec

__all__ = ["SmolkSegmenter"]

PPG_SPEC = SignalSpec("segmentation", rate_hz=64.0, window=1920, band_hz=(0.9, 5.0), filter_order=2, smoothing=151)
_WINDOWS_IN_CACHE = 4


class SmolkSegmenter(Network):
    """Maps `(batch, 1, time)` to each sample's probability of being artifact, in the same shape."""

    architecture = "smolk-segmenter"
    runs_in_part = True

    def __init__(self, counts: Sequence[int] = (24, 24, 24)) -> None:
        super().__init__()
        self.bank = KernelBank(counts, padded=True)
        self.weights = nn.Parameter(torch.zeros(sum(counts)))

    @classmethod
    def of(cls, kernels: Sequence[torch.Tensor], biases: torch.Tensor, weights: torch.Tensor) -> "SmolkSegmenter":
        """A segmenter that holds copies of these kernels, which come long first."""
        bank = KernelBank.of(kernels, biases, padded=True)
        network = cls(bank.counts)
        network.bank = bank
        network.weights.detach().copy_(weights)
        return network

    @property
    def config(self) -> dict[str, Any]:
        return {"counts": list(self.bank.counts)}

    @property
    def receptive_field(self) -> ReceptiveField:
        longest = max(group.kernel_size[0] for group in self.bank.convolutions)
        return ReceptiveField((longest - 1) // 2, longest // 2, 1)

    def activations(self, signals: torch.Tensor) -> torch.Tensor:
        """Each kernel's rectified response, `(batch, kernels, time)`."""
        return torch.cat([responses.relu() for responses in self.bank(signals)], 1)

    def contributions(self, signals: torch.Tensor) -> torch.Tensor:
        """What each kernel adds to the logit, `(batch, kernels, time)`."""
        return self.activations(signals) * self.weights[:, None]

    def logits(self, signals: torch.Tensor) -> torch.Tensor:
        return self.contributions(signals).sum(1, keepdim=True)

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        return self.logits(signals).sigmoid()

    @torch.no_grad()
    def predict_part(self, prepared: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Gives the probabilities of samples `start` to `stop` of normalised windows, and computes no others."""
        shares, logits = self.weights.split([count for count in self.bank.counts if count]), []
        for batch in torch.tensor(prepared, device=self.weights.device).split(_WINDOWS_IN_CACHE):
            groups = zip(shares, self.bank(batch, slice(start, stop)), strict=True)
            # Summed group by group: joining the groups first, as `logits` does, costs more than the convolutions.
            logits.append(torch.stack([responses.mT.relu_() @ share for share, responses in groups]).sum(0))
        return torch.cat(logits).sigmoid().cpu().numpy()
