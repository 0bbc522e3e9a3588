"""The forms in which classifiers train. Each turns into an ordinary network with the same logits."""

import copy
import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from scipy import fft, signal
from torch import Tensor, nn
from torch.nn import functional

from tinyml_smolk.models.base import Network
from tinyml_smolk.models.classifier import ACTIVATIONS, SmolkClassifier
from tinyml_smolk.models.ecgencode import EcgencodeModel1, EcgencodeModel2, EcgencodeNetwork
from tinyml_smolk.models.kernel_bank import KERNEL_LENGTHS
from tinyml_smolk.training.fast_encoder import encode

POOLING = 4


class Trainee(nn.Module):
    """`forward` takes a batch's inputs and returns logits."""

    def finished(self) -> Network:
        """A copy in the architecture's own form, on the CPU."""
        raise NotImplementedError


class Unconstrained(Trainee):
    """A network as its paper trains it."""

    def __init__(self, network: SmolkClassifier | EcgencodeNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, *inputs: Tensor) -> Tensor:
        if isinstance(self.network, EcgencodeNetwork):
            return self.network.head(encode(self.network.encoder, *inputs))
        return self.network.logits(*inputs)

    def finished(self) -> Network:
        return copy.deepcopy(self.network).cpu().eval()


class CoarseEcgencode(Trainee):
    """ECGencode on the means of `POOLING` samples: at the full rate, each temporal kernel is a staircase.

    Model 1's dense layer also has one weight for all time steps. A rhythm is the same wherever the window starts,
    and a small set cannot teach that to 1,280 separate weights.
    """

    _HEAD_GAIN = 4.0  # undoes the sigmoid's slope

    def __init__(self, template: EcgencodeModel1 | EcgencodeModel2) -> None:
        super().__init__()
        self._kind, self._config = type(template), template.config
        full = template.encoder.config
        lengths = tuple(length // POOLING for length in full.kernel_lengths)
        coarse = dataclasses.replace(full, kernel_lengths=lengths, stride=full.stride // POOLING)
        self.network = self._kind(template.dense.out_features, encoder=coarse)
        if isinstance(template, EcgencodeModel1):
            self.network.dense = nn.Linear(full.feature_2.channels * full.augmented_leads, template.dense.out_features)
        for layer in self.network.encoder.temporal_convolutions:
            nn.utils.parametrize.register_parametrization(layer, "weight", _Slowed())

    def forward(self, ecg: Tensor) -> Tensor:
        latent = encode(self.network.encoder, ecg)
        if isinstance(self.network, EcgencodeModel1):
            latent = self._HEAD_GAIN * (latent.mean(-1) - 0.5)
        return self.network.head(latent)

    def finished(self) -> Network:
        network, state = self._kind(**self._config), self.network.state_dict()
        for index, layer in enumerate(self.network.encoder.temporal_convolutions):
            state[f"encoder.temporal.{index}.weight"] = layer.weight.repeat_interleave(POOLING, -1) / POOLING
        if isinstance(network, EcgencodeModel1):
            shared = self._HEAD_GAIN * state["dense.weight"]
            steps = network.dense.in_features // shared.shape[1]
            state["dense.weight"] = shared.repeat_interleave(steps, -1) / steps
            state["dense.bias"] = state["dense.bias"] - 0.5 * shared.sum(-1)
        network.load_state_dict({name: state[name] for name in network.state_dict()})
        return network.eval()


class _Slowed(nn.Module):
    """Adam moves every tap equally far, which would drown a long kernel's small taps in noise."""

    def forward(self, taps: Tensor) -> Tensor:
        return taps * min(1.0, (16 / taps.shape[-1]) ** 0.5)


class ShapedClassifier(Trainee):
    """The SMoLK classifier, arranged to learn in a few minutes and to survive int8.

    Kernels are sums of cosines from the band that the data fills, the spectrum's weights are smooth, and the
    kernels' means are standardised. In training the means are taken over every other position.
    """

    _TRAINING_STRIDE = 2
    _NOISE_FLOOR = 0.01  # a kernel gets little gain in bands under this share of the mean power
    _KERNEL_SCALE, _HEAD_SCALE, _SPECTRUM_SCALE = 0.3, 0.3, 0.3
    _ROUNDING_NOISE = 0.01  # noise as a share of a mean's range; it exceeds int8's, so weights cannot cancel
    _FILTER_BANK_HZ = (2.5, 14.0)

    def __init__(self, counts: Sequence[int], classes: int, activation: str, spectra: Tensor, rate_hz: float) -> None:
        """`spectra` are periodograms of training windows."""
        super().__init__()
        bins = spectra.shape[1]
        self._config = SmolkClassifier(counts, classes, bins, activation).config
        self.mean_spectrum = nn.Buffer(spectra.mean(0))
        power = (self.mean_spectrum / self.mean_spectrum.mean()).numpy()
        self.bases = nn.ParameterList(self._basis(length, power) for length in KERNEL_LENGTHS).requires_grad_(False)
        first = [torch.randn(count, length) for count, length in zip(counts, KERNEL_LENGTHS, strict=True)]
        first[0] = 0.1 * first[0] + self._filter_bank(counts[0], KERNEL_LENGTHS[0], rate_hz)
        self.coefficients = nn.ParameterList(self._KERNEL_SCALE * values for values in first)
        self.biases = nn.ParameterList(torch.zeros(count) for count in counts)
        self.norm = nn.BatchNorm1d(sum(counts), affine=False, momentum=0.02)
        self.head = nn.Linear(sum(counts), classes)
        self.spectrum_basis = nn.Buffer(self._SPECTRUM_SCALE * _cosines(bins)[: bins // 2])
        self.spectrum_coefficients = nn.Parameter(torch.zeros(classes, bins // 2))

    def _basis(self, length: int, power: np.ndarray) -> Tensor:
        """Cosines, partly whitened, and scaled so that coefficients of unit deviation give such a response."""
        power = np.interp(np.arange(length) / length, np.linspace(0, 1, len(power)), power)
        gains = power**0.5 / (power + self._NOISE_FLOOR) ** 0.75
        return _cosines(length) * torch.tensor(gains / np.sqrt(gains**2 @ power), dtype=torch.float32)[:, None]

    def _filter_bank(self, count: int, length: int, rate_hz: float) -> Tensor:
        """Narrow filters. Their mean rectified outputs tell a regular rhythm's sharp harmonics from AF's smear."""
        cycles = torch.linspace(*self._FILTER_BANK_HZ, count)[:, None] * torch.arange(length) / rate_hz
        taps = torch.cos(2 * torch.pi * (cycles + torch.rand(count, 1))) * torch.tensor(
            signal.windows.tukey(length, 0.4)
        )
        return length**0.5 * functional.normalize(taps.float() @ _cosines(length).T)

    def _kernels(self) -> list[Tensor]:
        return [(values @ basis)[:, None] for values, basis in zip(self.coefficients, self.bases, strict=True)]

    def forward(self, window: Tensor, spectrum: Tensor) -> Tensor:
        activate, stride = ACTIVATIONS[self._config["activation"]], self._TRAINING_STRIDE if self.training else 1
        means = [
            activate(functional.conv1d(window, kernels, biases, stride), inplace=True).mean(-1)
            for kernels, biases in zip(self._kernels(), self.biases, strict=True)
        ]
        features = torch.cat(means, 1)
        if self.training:
            features = features + self._ROUNDING_NOISE * features.detach().amax(0) * torch.randn_like(features)
        from_spectrum = (spectrum - self.mean_spectrum) @ (self.spectrum_coefficients @ self.spectrum_basis).T
        return self._HEAD_SCALE * self.head(self.norm(features)) + from_spectrum

    @torch.no_grad()
    def finished(self) -> Network:
        network, mean = SmolkClassifier(**self._config), self.norm.get_buffer("running_mean")
        deviation = (self.norm.get_buffer("running_var") + self.norm.eps).sqrt()
        for layer, kernels, biases in zip(network.bank.convolutions, self._kernels(), self.biases, strict=True):
            layer.load_state_dict({"weight": kernels, "bias": biases})
        by_mean, by_bin = (
            self._HEAD_SCALE * self.head.weight / deviation,
            self.spectrum_coefficients @ self.spectrum_basis,
        )
        weight = torch.cat([by_mean, by_bin], 1)
        bias = self._HEAD_SCALE * self.head.bias - by_mean @ mean - by_bin @ self.mean_spectrum
        # What all classes share never reaches the softmax, and would only widen the logits' range.
        network.linear.load_state_dict({"weight": weight - weight.mean(0), "bias": bias - bias.mean()})
        return network.eval()


def _cosines(length: int) -> Tensor:
    """The orthonormal DCT's rows, slowest first."""
    return torch.tensor(fft.dct(np.eye(length), norm="ortho", axis=0), dtype=torch.float32)
