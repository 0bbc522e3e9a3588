"""Two ordinary 1-D networks that no kernel was shaped for, and a small transformer over a long window.

Their weights are random and their input is synthetic: only the cycles and bytes mean anything.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import smolk

CHANNELS, WINDOW, RATE_HZ, CLASSES = 3, 500, 50, 5
LONG_ATTENTION, TOKENS = "long_attention", 250


def _normed(inputs: int, outputs: int, taps: int, stride: int = 1, dilation: int = 1, groups: int = 1) -> nn.Module:
    padding = dilation * (taps // 2)
    convolution = nn.Conv1d(inputs, outputs, taps, stride, padding, dilation, groups, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm1d(outputs))


def _head(channels: int) -> list[nn.Module]:
    return [nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(channels, CLASSES), nn.Softmax(-1)]


def separable() -> nn.Module:
    """Depthwise and 1x1 layers in turn, with kernels of 5 to 15 taps, strides and a dilation."""
    layers, channels = [_normed(CHANNELS, 24, 7, 2), nn.ReLU()], 24
    for outputs, taps, stride, dilation in [(40, 9, 1, 1), (56, 15, 2, 1), (56, 5, 1, 2), (88, 7, 2, 1), (88, 5, 1, 1)]:
        layers += [_normed(channels, channels, taps, stride, dilation, channels), nn.ReLU()]
        layers += [_normed(channels, outputs, 1), nn.ReLU()]
        channels = outputs
    return nn.Sequential(*layers, *_head(channels))


class _Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, taps: int, stride: int) -> None:
        super().__init__()
        self.main = nn.Sequential(_normed(inputs, outputs, taps, stride), nn.ReLU(), _normed(outputs, outputs, taps))
        self.shortcut = _normed(inputs, outputs, 1, stride) if (inputs, stride) != (outputs, 1) else nn.Identity()

    def forward(self, values: Tensor) -> Tensor:
        return torch.relu(self.main(values) + self.shortcut(values))


def resnet() -> nn.Module:
    blocks = [_Residual(20, 20, 7, 1), _Residual(20, 36, 5, 2), _Residual(36, 36, 5, 1), _Residual(36, 60, 3, 2)]
    return nn.Sequential(_normed(CHANNELS, 20, 11), nn.ReLU(), nn.MaxPool1d(2), *blocks, *_head(60))


NETWORKS: dict[str, Callable[[], nn.Module]] = {"separable": separable, "resnet": resnet}


def export_network(name: str, out: Path) -> Any:
    torch.manual_seed(0)
    network = NETWORKS[name]()
    with torch.no_grad():
        for _ in range(30):
            network(torch.randn(8, CHANNELS, WINDOW))  # so that the norms keep every layer's values in a trained range
    channels, classes = [f"axis {i}" for i in range(CHANNELS)], [f"class {i}" for i in range(CLASSES)]
    signal: dict[str, Any] = {"rate_hz": RATE_HZ, "window": WINDOW, "channels": channels, "classes": classes}
    return smolk.export(network.eval(), out, calibrate="random", task="classification", fallback=False, **signal)


class _LongAttention(nn.Module):
    """Two encoder layers of four heads, with a token for each sample."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Conv1d(1, 16, 5, padding=2)
        self.encoder = nn.Sequential(*(nn.TransformerEncoderLayer(16, 4, 32, 0, batch_first=True) for _ in range(2)))
        self.head = nn.Linear(16, 4)

    def forward(self, values: Tensor) -> Tensor:
        return self.head(self.encoder(self.embedding(values).transpose(1, 2)).mean(1)).softmax(-1)


def export_long_attention(out: Path) -> Any:
    """Exports it with the defaults, so that its memory includes any fallback that `parity` needs."""
    torch.manual_seed(0)
    signal: dict[str, Any] = {"rate_hz": RATE_HZ, "window": TOKENS, "normalisation": "zscore"}
    return smolk.export(_LongAttention().eval(), out, calibrate="random", task="classification", **signal)
