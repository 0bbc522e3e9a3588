"""Training batches of ECG windows: drawn, augmented and prepared from the seed and the step alone."""

import dataclasses
import math

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from tinyml_smolk.datasets.ecg.loading import EcgSet
from tinyml_smolk.datasets.synthetic.ecg import synthetic_ecg
from tinyml_smolk.metrics.classes import class_flags
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.training.ecg_recipes import Recipe

_MOST_SYNTHETIC = 1500
_SYNTHETIC_SEED = 100  # added to the run's, since 0 is DATA `synthetic` and 1 calibrates exports
# At a lower rate than this, straight lines between samples would blunt the QRS complex.
_INTERPOLATION_HZ = 125


class Batches:
    """`pooling` samples are averaged into one, for a network that trains at a lower rate."""

    def __init__(self, data: EcgSet, indices: np.ndarray, recipe: Recipe, pooling: int, steps: int, seed: int) -> None:
        self._data, self._indices, self._recipe, self._pooling, self._seed = data, indices, recipe, pooling, seed
        spec = recipe.spec
        self._spec = dataclasses.replace(spec, rate_hz=spec.rate_hz / pooling, window=spec.window // pooling)
        self._labels = data.labels[indices]
        self._chances = self._balanced(self._labels)
        share = 0.0 if data.windows.synthetic else recipe.synthetic_share
        if share:
            count = min(_MOST_SYNTHETIC, math.ceil(share * steps * recipe.batch))
            extra = synthetic_ecg(spec, count, _SYNTHETIC_SEED + seed)
            self._synthetic, labels = self._pooled(extra.signals), np.asarray(extra.labels)
            self._labels = np.concatenate([self._labels, labels])
            self._chances = np.r_[(1 - share) * self._chances, share * self._balanced(labels)]

    def class_shares(self) -> np.ndarray:
        """How often each class is drawn."""
        return self._chances @ class_flags(self._labels, self._spec)

    def draw(self, step: int, count: int) -> tuple[list[Tensor], Tensor]:
        """The network's inputs and the labels."""
        random = np.random.default_rng([self._seed, step, 1])
        size = len(self._labels)
        constrained = self._recipe.constrained
        picks = random.choice(size, count, p=self._chances) if constrained else random.permutation(size)[:count]
        if self._recipe.stretch:
            signals = self._mixed(self._stretched([self._with_sequel(pick) for pick in picks], random), random)
        else:
            signals = self._pooled(self._data.windows.signals[self._indices[picks]])
        inputs = [torch.from_numpy(values) for values in model_inputs(signals, self._spec)]
        return inputs, torch.from_numpy(self._labels[picks].astype(np.int64))

    def _balanced(self, labels: np.ndarray) -> np.ndarray:
        """Halfway to equal classes, which suits macro F1 better than either end."""
        if labels.ndim > 1 or not self._recipe.constrained:
            return np.full(len(labels), 1 / len(labels))
        chances = np.bincount(labels)[labels] ** -0.5
        return chances / chances.sum()

    def _pooled(self, signals: np.ndarray) -> np.ndarray:
        return np.mean([signals[..., phase :: self._pooling] for phase in range(self._pooling)], axis=0)

    def _with_sequel(self, pick: int) -> np.ndarray:
        """A window, followed by the next one if the record runs on."""
        if pick >= len(self._indices):
            return self._synthetic[pick - len(self._indices)]
        index = self._indices[pick]
        return self._pooled(
            np.concatenate(self._data.windows.signals[index : index + 1 + self._data.continues[index]], -1)
        )

    def _stretched(self, pieces: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
        """A window from a random place in each piece, at a random speed. Zeros fill in where a piece is too short."""
        spec, count = self._spec, len(pieces)
        lengths = np.array([piece.shape[-1] for piece in pieces])
        padded = np.zeros((count, len(spec.channels), fft.next_fast_len(lengths.max() + 2, real=True)), np.float32)
        for row, piece in zip(padded, pieces, strict=True):
            row[:, 1 : 1 + piece.shape[-1]] = piece
        speeds = np.exp(random.uniform(-self._recipe.stretch, self._recipe.stretch, count))
        starts = 1 + random.random(count) * (lengths - speeds * spec.window)
        places = np.clip(starts[:, None] + speeds[:, None] * np.arange(spec.window), 0, padded.shape[-1] - 1)
        finer = 1 if spec.rate_hz >= _INTERPOLATION_HZ else 4
        return _interpolated(torch.from_numpy(padded), torch.from_numpy(places).float(), finer).numpy()

    def _mixed(self, signals: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """As if the electrodes had been placed a little differently, or swapped."""
        count, leads, _ = signals.shape
        signs = np.where(random.random((count, 1, 1)) < self._recipe.flip, -1, 1)
        mixing = signs * (np.eye(leads) + random.normal(0, self._recipe.lead_mixing, (count, leads, leads)))
        return mixing.astype(np.float32) @ signals


def _interpolated(signals: Tensor, places: Tensor, finer: int) -> Tensor:
    """`(batch, channels, time)` read at `(batch, places)`, from straight lines on a grid made `finer` by an FFT."""
    if finer > 1:
        signals, places = finer * torch.fft.irfft(torch.fft.rfft(signals), finer * signals.shape[-1]), finer * places
    before = places.long().clamp(max=signals.shape[-1] - 2)[:, None]
    left, right = (signals.gather(-1, (before + step).expand(-1, signals.shape[1], -1)) for step in (0, 1))
    return torch.lerp(left, right, places[:, None] - before)
