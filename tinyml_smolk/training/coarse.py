"""A segmenter that trains at a quarter of the rate, for about a twentieth of the work.

Each kernel is a cubic B-spline with a knot on every fourth tap. Its response is then the knots' response to the
spline-smoothed signal, which can be read at every fourth sample. Such kernels hold little energy above 8 Hz.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from scipy import linalg, ndimage
from torch import nn
from torch.nn import functional

from tinyml_smolk.models.kernel_bank import KERNEL_LENGTHS
from tinyml_smolk.models.segmenter import SmolkSegmenter

STRIDE = 4
SPLINE = functools.reduce(np.convolve, [np.full(STRIDE, 1 / STRIDE)] * 4)
# 0.5 would whiten fully, which learns the labelled windows' noise too.
_WHITENING_POWER = 0.3
_LEAST_VARIANCE = 0.01


def spline_smoothed(signals: np.ndarray) -> np.ndarray:
    """What the knots see of `(..., time)`, still at the full rate."""
    return ndimage.convolve1d(signals, SPLINE, axis=-1, mode="constant")


class _Group(nn.Module):
    """The kernels of one length. They are learned in a partly whitened basis, or weak harmonics would lag behind."""

    whitener: torch.Tensor

    def __init__(self, count: int, length: int, examples: np.ndarray) -> None:
        super().__init__()
        self.width = (length - len(SPLINE)) // STRIDE + 1
        lagged = [np.mean(examples * np.roll(examples, lag, -1), dtype=np.float64) for lag in range(self.width)]
        variances, directions = np.linalg.eigh(linalg.toeplitz(lagged))
        whitener = directions * (variances + _LEAST_VARIANCE) ** -_WHITENING_POWER @ directions.T
        self.register_buffer("whitener", torch.tensor(whitener, dtype=torch.float32))
        self.coefficients = nn.Parameter(torch.randn(count, self.width) / self.width**0.5)
        self.biases = nn.Parameter(torch.zeros(count))
        self.weights = nn.Parameter(torch.zeros(count))

    def knots(self) -> torch.Tensor:
        return self.coefficients @ self.whitener

    def forward(self, shifted: torch.Tensor) -> torch.Tensor:
        unused = (len(shifted) - self.width) // 2
        responses = torch.addmm(self.biases[:, None], self.knots(), shifted[unused : unused + self.width])
        return self.weights[None] @ responses.relu_()


class CoarseSegmenter(nn.Module):
    """Maps every fourth sample of `spline_smoothed` signals, `(batch, time)`, to logits of the same shape."""

    def __init__(self, counts: Sequence[int], examples: np.ndarray) -> None:
        """`examples` are typical inputs."""
        super().__init__()
        self.groups = [_Group(*shape, examples) for shape in zip(counts, KERNEL_LENGTHS, strict=True)]
        for length, group in zip(KERNEL_LENGTHS, self.groups, strict=True):
            self.add_module(str(length), group)

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        # Matrix products with shifted copies are three times faster than convolutions with one input channel.
        half_width = self.groups[0].width // 2
        shifted = (
            functional.pad(signals, (half_width, half_width)).unfold(1, signals.shape[1], 1).transpose(0, 1).flatten(1)
        )
        return torch.cat([group(shifted) for group in self.groups]).sum(0).view_as(signals)

    @torch.no_grad()
    def full_rate(self) -> SmolkSegmenter:
        spline = torch.tensor(SPLINE, dtype=torch.float32).view(1, 1, -1)
        kernels: list[torch.Tensor] = []
        for group in self.groups:
            taps = functional.conv_transpose1d(group.knots().cpu()[:, None], spline, stride=STRIDE)[:, 0]
            kernels += functional.pad(taps, (1, 2))  # puts the middle knot on the centre of "same" padding
        biases = torch.cat([group.biases for group in self.groups])
        return SmolkSegmenter.of(kernels, biases, torch.cat([group.weights for group in self.groups]))
