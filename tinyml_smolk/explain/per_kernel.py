"""Works out what each kernel of a SMoLK model adds to its logit along a signal."""

import copy

import numpy as np
import torch
from torch.nn import functional

from tinyml_smolk.errors import InputError
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.classifier import SmolkClassifier
from tinyml_smolk.models.live import FRAME, LiveSegmenter
from tinyml_smolk.models.segmenter import SmolkSegmenter
from tinyml_smolk.signal.preparation import model_inputs, normalise


def kernel_lengths(model: Model) -> list[int]:
    """Gives the taps of each kernel, in the order of `kernel_contributions`' rows."""
    network = _smolk_network(model)
    groups = network.groups if isinstance(network, LiveSegmenter) else network.bank.convolutions
    return [group.kernel_size[0] for group in groups for _ in range(group.out_channels)]


def kernel_contributions(model: Model, signal: np.ndarray) -> np.ndarray:
    """Gives `(kernels, time)` for one conditioned channel, which for a classifier must be one window long.

    - The paper's segmenter: each column adds up to that sample's logit.
    - The classifier: each row adds up to that kernel's term in the logit of the likeliest class.
    - The live segmenter has a second stage, so its kernels do not simply add. Each response is weighed by the
      gradient of the logits, which is exact for a small change in it.
    """
    network = _smolk_network(model)
    if isinstance(network, SmolkClassifier):
        return _classifier(network, [torch.tensor(each) for each in model_inputs(signal[None, None], model.spec)])
    prepared = torch.tensor(normalise(signal[None, None], model.spec))
    if isinstance(network, LiveSegmenter):
        return _live(network, prepared)
    return network.contributions(prepared)[0].detach().numpy()


@torch.no_grad()
def _classifier(network: SmolkClassifier, inputs: list[torch.Tensor]) -> np.ndarray:
    rows = []
    for maps in network.feature_maps(inputs[0]):
        lacking = inputs[0].shape[-1] - maps.shape[-1]  # a response stands at the middle of its kernel
        rows.append(functional.pad(maps[0] / maps.shape[-1], (lacking // 2, lacking - lacking // 2)))
    return (network.kernel_weights[network.logits(*inputs).argmax(), :, None] * torch.cat(rows)).numpy()


@torch.enable_grad()
def _live(network: LiveSegmenter, prepared: torch.Tensor) -> np.ndarray:
    network, length = copy.deepcopy(network).requires_grad_(), prepared.shape[-1]
    responses: list[torch.Tensor] = []
    for group in network.groups:
        group.register_forward_hook(lambda _group, _inputs, output: responses.append(output))
    logits = network.frame_logits(functional.pad(prepared, (0, -length % FRAME)))
    gradients = torch.autograd.grad(logits.sum(), responses)
    weighed = (torch.cat(responses, 1) * torch.cat(gradients, 1))[0].detach()
    return weighed.repeat_interleave(network.groups[0].stride[0], -1)[:, :length].numpy()


def _smolk_network(model: Model) -> LiveSegmenter | SmolkSegmenter | SmolkClassifier:
    if not isinstance(model.network, LiveSegmenter | SmolkSegmenter | SmolkClassifier):
        raise InputError(f"{model.name} is not a SMoLK model.", "Use one, such as ppg-live or af-smolk.")
    return model.network
