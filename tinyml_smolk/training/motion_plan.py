"""The recipe for a heart rate in motion. The loss passes through the tracker, so that its belief means what it says."""

import copy

import numpy as np
import torch
from torch.nn import functional

from tinyml_smolk.datasets.synthetic.motion_scenes import ENDS, STRIDE_SECONDS, MotionScenes
from tinyml_smolk.models.motion import MotionNetwork
from tinyml_smolk.progress import track
from tinyml_smolk.signal.motion_spectra import BINS, ROWS, motion_spectra
from tinyml_smolk.signal.rate_tracker import RATES_BPM, first_belief, transitions
from tinyml_smolk.training.loop import Plan
from tinyml_smolk.training.muon import MuonWithAdamW

STEPS, TUNING_STEPS = 9000, 500
_RATE, _TUNING_RATE = 4e-3, 5e-4
_WEIGHT_DECAY = 0.02
_BATCH = 16  # scenes
_SCENES_PER_STEP, _MOST_SCENES = 2, 20_000
_LEVELS = 255  # spectra are kept as bytes, which is as fine as the int8 model sees them
_TARGET_SPREAD_BPM = 1.3
# The shares of scenes in which the tracker starts on the true rate, and on another scene's.
_ON_TRACK, _MISLED = 0.6, 0.08
_STARTING_DOUBT = 0.03
_SINGLE_WINDOW_WEIGHT = 0.2  # of a second loss, on each window without the tracker
_LEAST_LIKELIHOOD, _LEAST_BELIEF = 1e-12, 1e-5


def motion_plan(scenes: MotionScenes, steps: int, seed: int, device: torch.device, start: MotionNetwork | None) -> Plan:
    """Plan to learn from drawn scenes. With `start`, a copy of that network is tuned."""
    network = (MotionNetwork() if start is None else copy.deepcopy(start)).to(device)
    batches = _Batches(scenes, min(_SCENES_PER_STEP * steps + _BATCH, _MOST_SCENES), seed)
    stride = torch.tensor(np.linalg.matrix_power(transitions(), STRIDE_SECONDS), dtype=torch.float32, device=device)
    stride[stride < _LEAST_LIKELIHOOD] = 0  # their products would be subnormal, and so very slow
    prior = torch.tensor(first_belief(), dtype=torch.float32, device=device)

    def loss(step: int) -> torch.Tensor:
        spectra, targets, belief = (torch.tensor(x, dtype=torch.float32, device=device) for x in batches.batch(step))
        evidence = _quick_evidence(network, spectra.flatten(0, 1) / _LEVELS).unflatten(0, targets.shape[:2])
        evidence = functional.pad(evidence, (0, 1))
        beliefs = []
        for likelihood in (evidence.softmax(-1) + _LEAST_LIKELIHOOD).unbind(1):
            belief = belief @ stride * likelihood
            belief = belief / belief.sum(-1, keepdim=True)
            beliefs.append(belief)
        tracked = (torch.stack(beliefs, 1) + _LEAST_BELIEF).log()
        single = (evidence + prior.log()).log_softmax(-1)
        return -(targets * (tracked + _SINGLE_WINDOW_WEIGHT * single)).sum(-1).mean()

    def rate(step: int) -> float:
        return (_RATE if start is None else _TUNING_RATE) * min(1, (step + 1) / 30) * (1 - step / steps)

    optimiser = MuonWithAdamW(network, [layer.weight for layer in network.layers[:-1]], _WEIGHT_DECAY)
    return Plan(network, optimiser, loss, rate, network.cpu)


def _quick_evidence(network: MotionNetwork, spectra: torch.Tensor) -> torch.Tensor:
    """Run the network on `(batch, bins, rows)` with channels last, which trains faster."""
    features = spectra[:, None].permute(0, 3, 1, 2)
    for layer in network.layers:
        dilation = layer.dilation[0]
        features = functional.conv2d(features, layer.weight[:, :, None], layer.bias, 1, (0, dilation), (1, dilation))
        if layer is not network.layers[-1]:
            features = features.relu_()
    return features.permute(0, 2, 3, 1).flatten(1)


class _Batches:
    def __init__(self, scenes: MotionScenes, count: int, seed: int) -> None:
        self._seed = seed
        self._spectra = np.empty((count, len(ENDS), BINS, len(ROWS)), np.uint8)
        self._bpm, self._opening = np.empty((count, len(ENDS))), np.empty(count, bool)
        for index in track(range(count), "Making scenes"):
            windows, self._bpm[index], self._opening[index] = scenes.draw(np.random.default_rng([seed, 0, index]))
            self._spectra[index] = np.rint(_LEVELS * motion_spectra(windows)).swapaxes(1, 2)

    def batch(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return some scenes' spectra, their true beliefs, and the tracker's first. They depend on the step alone."""
        rng = np.random.default_rng([self._seed, 1, step])
        chosen = rng.integers(len(self._bpm), size=_BATCH)
        bpm = self._bpm[chosen, :, None]
        distances = np.abs(bpm.clip(RATES_BPM[0], RATES_BPM[-1]) - RATES_BPM) / _TARGET_SPREAD_BPM
        bells = np.exp(-0.5 * np.minimum(distances, 7) ** 2)
        targets = np.concatenate([(bpm > 0) * bells / bells.sum(-1, keepdims=True), bpm == 0], -1)
        on_track = (rng.random(_BATCH) < _ON_TRACK) & ~self._opening[chosen] & (bpm[:, 0, 0] > 0)
        starts = np.where(on_track[:, None], targets[:, 0], first_belief())
        starts = np.where(rng.random((_BATCH, 1)) < _MISLED, np.roll(targets[:, 0], 1, 0), starts)
        return self._spectra[chosen], targets, starts + _STARTING_DOUBT * (first_belief() - starts)
