"""ECGencode's encoder rearranged for training on a CPU, where its convolutions with one channel are slow."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from tinyml_smolk.models.ecgencode import Ecgencode, FeatureConvolution


def encode(encoder: Ecgencode, ecg: Tensor) -> Tensor:
    """What `encoder(ecg)` gives."""
    if not ecg.is_cpu:
        return encoder(ecg)
    first = encoder.feature_1
    features = _separable(first, first.noise(first.dropout(first.norm(_augment_leads(encoder, ecg)))))
    return torch.sigmoid(encoder.feature_2(functional.elu(features)))


def _separable(block: FeatureConvolution, values: Tensor) -> Tensor:
    """The depthwise and pointwise pair as one matrix product over frames of `stride` samples."""
    (_, length), (_, stride), channels = block.depthwise.kernel_size, block.depthwise.stride, values.shape[1]
    steps, span = math.ceil(values.shape[-1] / stride), math.ceil(length / stride)
    taps = functional.pad(block.depthwise.weight, (0, span * stride - length)).view(channels, -1, span, stride)
    matrix = torch.einsum("cdrs,ocd->scro", taps, block.pointwise.weight.view(-1, *taps.shape[:2]))
    left = block.depthwise.padding_for(values.shape[-1])[0]
    right = (steps + span - 1) * stride - left - values.shape[-1]
    frames = functional.pad(values.movedim(1, -1), (0, 0, left, right)).reshape(
        *values.shape[:3:2], -1, stride * channels
    )
    parts = (frames @ matrix.reshape(stride * channels, -1)).unflatten(-1, (span, -1))
    return torch.stack([parts[:, :, shift : shift + steps, shift] for shift in range(span)]).sum(0).movedim(-1, 1)


def _augment_leads(encoder: Ecgencode, ecg: Tensor) -> Tensor:
    """What `encoder.augment_leads(encoder.filter_leads(ecg))` gives, without filtering each lead with each kernel.

    In evaluation the two agree to rounding. In training the lead norm's statistics come from the spectra, and so
    also count the little that the kernels spill past the ends of the window.
    """
    config, samples = encoder.config, ecg.shape[-1]
    steps = math.ceil(samples / config.stride)
    frames = next_fast_len(steps + math.ceil(max(config.kernel_lengths) / config.stride / 2) + 1, real=True)
    signals = torch.fft.fft(ecg, frames * config.stride)
    kernels = torch.fft.fft(_centred_kernels(encoder, samples, frames * config.stride)).conj()
    gains, offsets = _lead_norm(encoder, signals, kernels, samples)
    mixing = encoder.spatial.weight.view(len(kernels), config.augmented_leads, config.leads)

    def aliases(spectra: Tensor) -> Tensor:
        # A stride adds up the frequencies that alias onto each other: (..., frequency) to (frequency, alias, ...).
        folded = spectra.unflatten(-1, (config.stride, frames))[..., : frames // 2 + 1]
        return folded.movedim((-1, -2), (0, 1)).contiguous()

    weights = (mixing * gains / config.stride).movedim(-1, 0).contiguous()
    responses = aliases(kernels).repeat_interleave(config.augmented_leads, -1)[:, :, None] * weights.flatten(1)
    spectra = aliases(signals).transpose(1, 2).flatten(2) @ responses.flatten(1, 2)
    filtered = torch.fft.irfft(spectra.movedim(0, -1).contiguous(), frames).unflatten(1, mixing.shape[:2])
    return functional.elu(filtered[..., :steps] + (mixing @ offsets)[..., None])


def _centred_kernels(encoder: Ecgencode, samples: int, size: int) -> Tensor:
    """Every temporal kernel on a circle of `size` samples, turned back by its left padding."""
    rows = []
    for convolution in encoder.temporal_convolutions:
        taps = convolution.weight.flatten(1)
        rows.append(functional.pad(taps, (0, size - taps.shape[1])).roll(-convolution.padding_for(samples)[0], 1))
    return torch.cat(rows)


def _lead_norm(encoder: Ecgencode, signals: Tensor, kernels: Tensor, samples: int) -> tuple[Tensor, Tensor]:
    """The gain and offset that the norm gives each lead."""
    norm = encoder.lead_norm
    mean, variance = norm.get_buffer("running_mean"), norm.get_buffer("running_var")
    if encoder.training:
        running_mean, running_variance = mean, variance
        mean = signals[..., 0].real.mean(0) * kernels[:, 0].real.mean() / samples
        variance = _power(signals).mean(0) @ _power(kernels).mean(0) / (signals.shape[-1] * samples) - mean**2
        running_mean.lerp_(mean.detach(), norm.momentum or 0.0)
        running_variance.lerp_(variance.detach(), norm.momentum or 0.0)
    gains = norm.weight / (variance + norm.eps).sqrt()
    return gains, norm.bias - mean * gains


def _power(spectra: Tensor) -> Tensor:
    return spectra.real**2 + spectra.imag**2
