"""The two recipes for the paper's segmenter: the paper's own, and an augmented one that also suits a finger."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import signal
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from tinyml_smolk.datasets.load import require_labels
from tinyml_smolk.models.segmenter import SmolkSegmenter
from tinyml_smolk.signal.decision import SMOOTHING_ORDER
from tinyml_smolk.signal.preparation import normalise
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.training.augmentation import CROP_LENGTH, CROPS, Augmenter
from tinyml_smolk.training.coarse import STRIDE, CoarseSegmenter
from tinyml_smolk.training.loop import Plan
from tinyml_smolk.training.segmenter_examples import Examples

_ACTIVATIONS_AT_ONCE = 2**22
# What a missed artifact costs against a false alarm, for each of the families in CROPS. One layer cannot
# see the faintest generated artifacts, and would flag clean fingers in trying to.
_ARTIFACT_WEIGHTS = (1.4, 0.8, 1.4, 0.8)


@dataclass(frozen=True)
class Job:
    examples: Examples
    spec: SignalSpec
    counts: tuple[int, ...]
    steps: int
    seed: int
    device: torch.device


def paper_plan(job: Job) -> Plan:
    """Full-batch Adam on the windows as they are, with a rate that falls from 0.01 to 0.002."""
    network = SmolkSegmenter(job.counts).to(job.device)
    windows = job.examples.windows
    inputs = torch.tensor(normalise(windows.signals, job.spec), device=job.device)
    targets = torch.tensor(require_labels(windows)[:, None], dtype=torch.float32, device=job.device)
    at_once = max(1, _ACTIVATIONS_AT_ONCE // (sum(job.counts) * job.spec.window))

    def loss(_: int) -> Iterator[torch.Tensor]:
        for part, wanted in zip(inputs.split(at_once), targets.split(at_once), strict=True):
            yield cross_entropy(network.logits(part), wanted, reduction="sum") / targets.numel()

    def rate(step: int) -> float:
        return 0.01 - 0.008 * step / max(1, job.steps - 1)

    return Plan(network, torch.optim.Adam(network.parameters(), weight_decay=1e-4), loss, rate, network.cpu)


def augmented_plan(job: Job) -> Plan:
    """AdamW on augmented crops at a quarter of the rate. The loss is mostly on the smoothed output, as the mask is."""
    augmenter = Augmenter(job.examples, job.spec, job.steps, job.seed)
    examples = np.concatenate([augmenter.batch(step)[0] for step in range(8)])
    network = CoarseSegmenter(job.counts, examples).to(job.device)
    smoother = torch.tensor(_smoothing_matrix(job.spec), dtype=torch.float32, device=job.device)
    artifact_weights = smoother.new_tensor(np.repeat(_ARTIFACT_WEIGHTS, CROPS))[:, None]

    def loss(step: int) -> torch.Tensor:
        signals, labels = (torch.tensor(part, device=job.device) for part in augmenter.batch(step))
        logits = network(signals)
        # Smoothed probabilities can leave 0..1, so their distance from the threshold serves as a logit.
        margins = 8 * (logits.sigmoid() @ smoother - 0.5)
        targets = labels.clamp(min=0)
        weights = (labels >= 0) * (1 + (artifact_weights - 1) * targets)
        return cross_entropy(margins, targets, weights) + 0.1 * cross_entropy(logits, targets, weights)

    def rate(step: int) -> float:
        return 0.012 * min(1, (step + 1) / 50) * (1 - step / job.steps)

    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.99), weight_decay=0.005)
    return Plan(network, optimiser, loss, rate, network.full_rate)


def _smoothing_matrix(spec: SignalSpec) -> np.ndarray:
    """The model's smoothing at the coarse rate, to multiply a crop by."""
    length = min(spec.smoothing // STRIDE, CROP_LENGTH - 1) | 1
    identity = np.eye(CROP_LENGTH)
    return signal.savgol_filter(identity, length, SMOOTHING_ORDER) if length > SMOOTHING_ORDER else identity
