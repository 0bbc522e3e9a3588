"""What an ECG model's prediction rests on, as arrays. Windows are conditioned, `(channels, window)`."""

from collections.abc import Callable

import numpy as np
import torch
from torch.nn import functional

from tinyml_smolk.errors import InputError
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.classifier import SmolkClassifier
from tinyml_smolk.models.ecgencode import Ecgencode, EcgencodeNetwork
from tinyml_smolk.signal.preparation import model_inputs

__all__ = ["contribution_map", "grad_cam_plus_plus", "lead_importance", "smoothgrad", "temporal_responses"]

_BATCH = 8


def contribution_map(model: Model, window: np.ndarray, *, centred: bool = False) -> np.ndarray:
    """SMoLK's Algorithm 1: what each sample adds to each class's logit, `(classes, window)`.

    Each activation is spread evenly over the samples that its kernel covered. Unlike the printed algorithm, this
    also divides by the number of positions, as the model's mean does, so a row adds up to the logit's kernel term.
    `centred` first takes each kernel's mean from its activations, which leaves where a class gains and loses.
    """
    network = model.network
    if not isinstance(network, SmolkClassifier):
        raise InputError(f"{model.name} is not a SMoLK classifier.", "Use one, such as af-smolk.")
    signal = _prepared(model, window)
    with torch.no_grad():
        groups = [maps[0].double() for maps in network.feature_maps(signal)]
        shares = network.kernel_weights.double().split([len(maps) for maps in groups], 1)
        parts = []
        for maps, weights in zip(groups, shares, strict=True):
            positions = maps.shape[-1]
            length = signal.shape[-1] - positions + 1
            box = maps.new_full((1, 1, length), 1 / (length * positions))
            weighted = weights @ (maps - maps.mean(-1, keepdim=True) if centred else maps)
            parts.append(functional.conv_transpose1d(weighted[:, None], box)[:, 0])
    return torch.stack(parts).sum(0).cpu().numpy()


def temporal_responses(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the gain of each of ECGencode's temporal kernels at them, `(kernels, frequencies)`."""
    encoder = _ecgencode(model).encoder
    size = 4 * max(encoder.config.kernel_lengths)
    groups = [convolution.weight.detach().flatten(1).cpu().numpy() for convolution in encoder.temporal_convolutions]
    gains = np.concatenate([np.abs(np.fft.rfft(taps, size)) for taps in groups])
    return np.fft.rfftfreq(size, 1 / model.spec.rate_hz), gains


def lead_importance(model: Model) -> np.ndarray:
    """Each lead's share of each augmented lead, `(augmented leads, leads)`; a row adds up to one.

    The lead norm gives each lead the deviation of its own gain, so the weight that counts is the product of the two.
    """
    encoder = _ecgencode(model).encoder
    mixing = encoder.spatial.weight.view(-1, encoder.config.augmented_leads, encoder.config.leads)
    strengths = (mixing * encoder.lead_norm.weight).abs().sum(0)
    return functional.normalize(strengths, 1, -1).detach().cpu().numpy()


def smoothgrad(
    model: Model, window: np.ndarray, target: int, *, samples: int = 32, noise: float = 0.15, seed: int = 0
) -> np.ndarray:
    """The mean absolute gradient of the target's score over noisy copies, shaped like the window.

    `noise` is the noise's deviation as a share of the prepared window's.
    """
    network, signal, score = _ecgencode(model), _prepared(model, window), _score(model, target)
    if samples < 1 or noise < 0:
        raise InputError(f"SmoothGrad cannot use {samples} samples with noise {noise}.", "Give positive values.")
    draws = torch.randn(samples, *signal.shape[1:], generator=torch.Generator().manual_seed(seed))
    total = torch.zeros_like(signal[0])
    for batch in draws.to(signal.device).split(_BATCH):
        copies = (signal + noise * signal.std() * batch).requires_grad_()
        total += _gradient(lambda values: score(network.logits(values)), copies).abs().sum(0)
    return (total / samples).cpu().numpy()


def grad_cam_plus_plus(model: Model, window: np.ndarray, target: int) -> np.ndarray:
    """Grad-CAM++ over the latent ECG, with one value for each of the window's samples and a peak of 1."""
    network, score = _ecgencode(model), _score(model, target)
    latent = network.encoder(_prepared(model, window)).detach().requires_grad_()
    gradients = _gradient(lambda values: score(network.head(values)), latent)[0].flatten(0, 1).relu()
    maps = latent.detach()[0].flatten(0, 1)
    # The method's g^2 / (2 g^2 + sum(A) g^3), cancelled: only positive gradients are counted.
    alphas = 1 / (2 + maps.sum(-1, keepdim=True) * gradients)
    heat = ((alphas * gradients).sum(-1) @ maps).cpu().numpy()
    heat = np.interp(np.arange(window.shape[-1]), latent_centres(network.encoder, window.shape[-1]), heat)
    return heat / (heat.max() or 1)


def latent_centres(encoder: Ecgencode, samples: int) -> np.ndarray:
    """The input sample at the middle of each latent step's receptive field."""
    first, spacing = 0.0, 1
    for layer in (encoder.temporal_convolutions[0], encoder.feature_1.depthwise, encoder.feature_2.depthwise):
        first += spacing * ((layer.kernel_size[1] - 1) / 2 - layer.padding_for(samples)[0])
        spacing, samples = spacing * layer.stride[1], -(-samples // layer.stride[1])
    return first + spacing * np.arange(samples)


def _ecgencode(model: Model) -> EcgencodeNetwork:
    if not isinstance(model.network, EcgencodeNetwork):
        raise InputError(f"{model.name} is not an ECGencode model.", "Use one, such as af-ecgencode.")
    return model.network.eval()


def _prepared(model: Model, window: np.ndarray) -> torch.Tensor:
    shape = (len(model.spec.channels), model.spec.window)
    if window.shape != shape:
        raise InputError(f"The window is shaped {window.shape}.", f"Give one shaped {shape}.")
    return torch.tensor(model_inputs(window[None], model.spec)[0], device=next(model.network.parameters()).device)


def _score(model: Model, target: int) -> Callable[[torch.Tensor], torch.Tensor]:
    """From logits to the target's score. Only a logit's lead over the others reaches a softmax."""
    if target not in range(len(model.spec.classes)):
        raise InputError(f"There is no class {target}.", f"Give an index from 0 to {len(model.spec.classes) - 1}.")
    if not model.spec.kind.exclusive:
        return lambda logits: logits[:, target]
    return lambda logits: logits[:, target] - logits.mean(1)


def _gradient(function: Callable[[torch.Tensor], torch.Tensor], values: torch.Tensor) -> torch.Tensor:
    with torch.enable_grad():
        return torch.autograd.grad(function(values).sum(), values)[0]
