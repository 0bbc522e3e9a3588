"""A trained SMoLK classifier, rescaled and rounded so that int8 changes as few of its predictions as possible."""

import torch
from torch import Tensor

from tinyml_smolk.models.classifier import SmolkClassifier

# A kernel that seldom fires has peaks far above its mean, which would coarsen its whole group's one scale.
_MOST_PEAK_TO_MEAN = 16
_CHUNK = 128


@torch.no_grad()
def balance_ranges(network: SmolkClassifier, windows: Tensor, spectra: Tensor) -> None:
    """Move gain between each kernel and its weights, so that every mean fills the scale it shares with the spectrum.

    The logits stay as they were.
    """
    statistics = [
        torch.cat([torch.stack([maps.mean(-1), maps.amax(-1)]) for maps in network.feature_maps(chunk)], -1)
        for chunk in windows.split(_CHUNK)
    ]
    means, peaks = torch.cat(statistics, 1).abs().amax(1)
    ranges = torch.maximum(means, peaks / _MOST_PEAK_TO_MEAN)
    gains = torch.where(ranges > 0, spectra.max() / ranges, 1.0)
    for layer, share in zip(network.bank.convolutions, gains.split(network.bank.counts), strict=True):
        layer.weight.mul_(share[:, None, None])
        layer.get_parameter("bias").mul_(share)
    network.kernel_weights.div_(gains)


@torch.no_grad()
def round_weights(network: SmolkClassifier) -> None:
    """Put each kernel's and each class's weights on the 255 levels that the converter will give them."""
    for layer in (*network.bank.convolutions, network.linear):
        rows = layer.get_parameter("weight").flatten(1)
        steps = (rows.abs().amax(1, keepdim=True) / 127).clamp(min=torch.finfo(rows.dtype).tiny)
        rows.copy_((rows / steps).round() * steps)
