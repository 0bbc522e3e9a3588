"""Pruning by activations: drop the kernel that the others can best stand in for, refit their weights, and repeat.

The logit is linear in the weights. One pass over calibration windows therefore gives a quadratic measure of how far any
other weights move the output, and every later choice is algebra on that one matrix. No labels are needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional

from tinyml_smolk.models.kernel_bank import KERNEL_LENGTHS
from tinyml_smolk.models.segmenter import SmolkSegmenter
from tinyml_smolk.progress import track
from tinyml_smolk.signal.preparation import normalise
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide

# Neighbouring samples of a band-limited signal say the same thing, so every fourth is enough.
_STRIDE = 4
# The mask comes from the smoothed output. The raw output counts a little too, which steadies the fit.
_RAW_SHARE = 0.02
# Saturated samples still count a little, or nothing would stop them from changing sides.
_LEAST_SLOPE = 0.03
# Pulls the weights towards their trained values, which keeps them from cancelling each other under int8.
_RIDGE = 1e-3


@dataclass(frozen=True)
class Candidate:
    """One point on the way from all kernels to one."""

    weights: np.ndarray  # for every kernel of the original; 0 for those removed
    kept: tuple[int, ...]
    counts: tuple[int, ...]  # how many kernels of each length remain

    def build(self, original: SmolkSegmenter) -> SmolkSegmenter:
        kernels, kept = original.bank.kernels(), list(self.kept)
        weights = torch.tensor(self.weights[kept], dtype=torch.float32)
        return SmolkSegmenter.of([kernels[index] for index in kept], original.bank.biases()[kept], weights)


def pruning_path(network: SmolkSegmenter, signals: np.ndarray, spec: SignalSpec) -> list[Candidate]:
    """The original, then each model with one kernel fewer. Each step costs the least error for the taps it saves."""
    gram = _gram(network, signals, spec)
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-12 * max(np.diag(gram).max(), 1e-12)))
    inverse = np.linalg.inv(gram / np.outer(scale, scale) + _RIDGE * np.eye(len(gram))) / np.outer(scale, scale)
    weights = network.weights.detach().numpy().astype(np.float64)
    lengths = np.array([len(taps) for taps in network.bank.kernels()])
    kept = list(range(len(weights)))
    path = []
    while kept:
        counts = tuple(int(np.sum(lengths[kept] == length)) for length in KERNEL_LENGTHS)
        path.append(Candidate(weights, tuple(kept), counts))
        # The optimal brain surgeon's step, which is exact for a quadratic error.
        dropped = kept.pop(int(np.argmin(weights[kept] ** 2 / np.diag(inverse)[kept] / lengths[kept])))
        shift = inverse[dropped] / inverse[dropped, dropped]
        weights = weights - weights[dropped] * shift
        inverse = inverse - np.outer(shift, inverse[dropped])
    return path


def candidate_masks(
    network: SmolkSegmenter, candidates: list[Candidate], signals: np.ndarray, spec: SignalSpec
) -> np.ndarray:
    """`(candidates, windows, time)`, from a single pass through the kernels."""
    weights = torch.tensor(np.stack([candidate.weights for candidate in candidates]), dtype=torch.float32)
    masks = [decide((weights @ responses).sigmoid().numpy(), spec) for responses in _responses(network, signals, spec)]
    return np.stack(masks, axis=1)


def _gram(network: SmolkSegmenter, signals: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """G such that a change d of the weights moves the probabilities by about d'Gd, squared."""
    weights = network.weights.detach()
    gram = np.zeros((len(weights), len(weights)))
    # A cubic Savitzky-Golay filter passes about the same band as a moving mean of half its length.
    span = max(1, spec.smoothing // 2 // _STRIDE)
    for responses in _responses(network, signals, spec):
        probabilities = (weights @ responses[:, ::_STRIDE]).sigmoid()
        raw = responses[:, ::_STRIDE] * (probabilities * (1 - probabilities) + _LEAST_SLOPE)
        smoothed = functional.avg_pool1d(raw, span, stride=max(1, span // 4))
        gram += (_RAW_SHARE * raw @ raw.T / raw.shape[1] + smoothed @ smoothed.T / smoothed.shape[1]).numpy()
    return gram


def _responses(network: SmolkSegmenter, signals: np.ndarray, spec: SignalSpec) -> Iterator[torch.Tensor]:
    """Each window's rectified responses, `(kernels, time)`."""
    for window in track(signals, "Measuring activations"):
        with torch.no_grad():
            responses = network.activations(torch.tensor(normalise(window[None], spec)))[0]
        yield responses
