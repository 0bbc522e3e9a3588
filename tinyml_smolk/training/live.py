"""Training the live segmenter on raw scenes, from scratch or from a trained one."""

import copy

import numpy as np
import torch
from torch.nn import functional

from tinyml_smolk.datasets.synthetic.scenes import Scenes, conditioned
from tinyml_smolk.models.live import FRAME, KERNEL_LENGTHS, LiveSegmenter
from tinyml_smolk.recordings.labels import UNLABELLED
from tinyml_smolk.signal.running_level import CLIP
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.training.loop import Plan
from tinyml_smolk.training.muon import MuonWithAdamW

STEPS, TUNING_STEPS = 23_000, 500
# From scratch, this share of the steps comes first. The rest finish the model as tuning does: with a fresh optimiser,
# at the lower rate, and with more weight on endings and on signals without a pulse.
_MAIN_SHARE = 20 / 23
_RATE, _TUNING_RATE = 6e-3, 1e-3
_WEIGHT_DECAY = 0.05
_CROP = 512  # samples
# Crops in a batch, of the families labelled, pulse, weak, unworn and lookalike.
_CROPS = (15, 18, 10, 7, 4)
# Zeros push a recording's last samples through the model. This share of crops ends so, or every end would be artifact.
_ENDING_SHARE = 0.3
_ENDING_ZEROS = (56, 72)  # samples, which is more than the model looks ahead
# A pulse that fades or sticks looks much like an end, so the last frames before one weigh more.
_ENDING_FRAMES, _ENDING_WEIGHT = 4, 8.0
_NO_PULSE_WEIGHT = 1.8  # for the last two families
_SCENES_PER_CROP = 400
_GAIN_SPREAD = 0.2
# A missed artifact can give a wrong heart rate, where a false alarm only withholds one.
_ARTIFACT_WEIGHT = 1.7
# How firmly tuning holds to the first model's predictions on generated scenes, which stand in for its training data.
_LOYALTY = 0.7


def live_plan(
    scenes: Scenes, spec: SignalSpec, steps: int, seed: int, device: torch.device, start: LiveSegmenter | None
) -> Plan:
    """Learns from crops of scenes. With `start`, a copy of that network is tuned."""
    network = (LiveSegmenter() if start is None else copy.deepcopy(start)).to(device)
    teacher = None if start is None else copy.deepcopy(start).to(device)
    batches = _Batches(scenes, spec, steps, seed)
    main_steps = round(_MAIN_SHARE * steps) if start is None else 0
    kernels = [layer.weight for layer in (*network.groups, *network.layers[:-1])]
    optimiser = MuonWithAdamW(network, kernels, _WEIGHT_DECAY)

    def loss(step: int) -> torch.Tensor:
        if step == main_steps:
            optimiser.state.clear()
        signals, labels, is_ending = (torch.tensor(part, device=device) for part in batches.batch(step))
        targets = labels.clamp(min=0)
        if teacher is not None:
            with torch.no_grad():
                generated = slice(_CROPS[0], None)
                targets[generated] = targets[generated].lerp(
                    quick_logits(teacher, signals[generated]).sigmoid(), _LOYALTY
                )
        weights = (labels >= 0) * (1 + (_ARTIFACT_WEIGHT - 1) * labels.clamp(min=0))
        if step >= main_steps:
            weights[is_ending] *= _ENDING_WEIGHT
            weights[-sum(_CROPS[-2:]) :] *= _NO_PULSE_WEIGHT
        return functional.binary_cross_entropy_with_logits(quick_logits(network, signals), targets, weights)

    def rate(step: int) -> float:
        peak, first, stop = (_RATE, 0, main_steps) if step < main_steps else (_TUNING_RATE, main_steps, steps)
        return peak * min(1, (step - first + 1) / 50) * (1 - (step - first) / (stop - first))

    return Plan(network, optimiser, loss, rate, network.cpu)


def quick_logits(network: LiveSegmenter, signals: torch.Tensor) -> torch.Tensor:
    """`frame_logits` for `(batch, time)`, with the bank as one product and channels last, which trains faster."""
    longest, groups = max(KERNEL_LENGTHS), network.groups
    kernels = torch.cat([functional.pad(group.weight[:, 0], (longest - group.kernel_size[0], 0)) for group in groups])
    frames = functional.pad(signals, groups[0].margins).unfold(1, longest, groups[0].stride[0]).contiguous()
    responses = functional.linear(frames, kernels, torch.cat([group.get_parameter("bias") for group in groups]))
    features = functional.max_pool2d(responses.transpose(1, 2)[:, :, None], (1, 2))
    for layer in network.layers:
        padded, weight = functional.pad(features.relu(), layer.margins), layer.weight[:, :, None]
        features = functional.conv2d(padded, weight, layer.bias, (1, layer.stride[0]), 0, (1, layer.dilation[0]))
    return features[:, 0, 0]


class _Batches:
    def __init__(self, scenes: Scenes, spec: SignalSpec, steps: int, seed: int) -> None:
        self._seed = seed
        per_crop = int(np.clip(steps // 10, 1, _SCENES_PER_CROP))
        draws = (scenes.labelled, scenes.pulse, scenes.weak, scenes.unworn, scenes.lookalike)
        families = zip(draws, _CROPS, strict=True)
        self._pools = [conditioned(draw, crops * per_crop, spec, (seed, i)) for i, (draw, crops) in enumerate(families)]

    def batch(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gives signals, each frame's label (-1 for none), and the frames before an end. The step alone decides."""
        rng = np.random.default_rng([self._seed, step])
        crops, marks = [], []
        for (signals, masks), count in zip(self._pools, _CROPS, strict=True):
            rows = rng.integers(len(signals), size=(count, 1))
            # Some crops begin with their scene, to show a front end that has only just started.
            starts = rng.integers(-_CROP // 5, signals.shape[1] - _CROP, (count, 1)).clip(0)
            crops.append(signals[rows, starts + np.arange(_CROP)])
            marks.append(masks[rows, starts + np.arange(FRAME // 2, _CROP, FRAME)])
        each = (sum(_CROPS), 1)
        gains = rng.choice([-1, 1], each) * np.exp(rng.normal(0, _GAIN_SPREAD, each))
        varied = (gains * np.concatenate(crops)).clip(-CLIP, CLIP)
        ends = _CROP - (rng.random(each) < _ENDING_SHARE) * rng.integers(*_ENDING_ZEROS, each)
        signals = np.where(np.arange(_CROP) < ends, varied, 0)
        frames = np.arange(0, _CROP, FRAME)
        is_ending = (ends < _CROP) & (frames >= ends - _ENDING_FRAMES * FRAME)
        labels = np.where(frames < ends, np.concatenate(marks), UNLABELLED)
        return signals.astype(np.float32), labels.astype(np.float32), is_ending
