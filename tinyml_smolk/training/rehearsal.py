"""Keeps a fine-tuned live segmenter from forgetting real motion, without the data that it first learnt from.

Generated scenes are mostly plain cases, which leave the model free to move where it is in doubt. Two pulses mixed in
every proportion span that doubt, as a pulse and a runner's stride do. There the first model's output is the target.
"""

import copy
import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np
import torch
from torch.nn import functional

from tinyml_smolk.datasets.synthetic.scenes import Scenes, conditioned
from tinyml_smolk.models.live import LiveSegmenter
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.training.live import quick_logits
from tinyml_smolk.training.loop import Plan

_WEIGHT = 1.5  # beside the plan's own loss
_RATE_SHARE = 0.4  # of the plan's own rate, which learns no more and forgets more
_CROPS, _CROP_SAMPLES = 24, 512
_MOST_SCENES = 512
_OWN_SEED = 1000  # keeps these draws apart from the plan's


def with_rehearsal(plan: Plan, start: LiveSegmenter, scenes: Scenes, spec: SignalSpec, steps: int, seed: int) -> Plan:
    """Adds to a fine-tuning plan's loss the distance from `start` on mixed pulses, and slows it."""
    network = cast(LiveSegmenter, plan.network)
    device = next(network.parameters()).device
    teacher = copy.deepcopy(start).to(device)
    pulses = conditioned(scenes.pulse, min(_MOST_SCENES, _CROPS + steps), spec, (seed, _OWN_SEED))[0]

    def loss(step: int) -> Iterator[torch.Tensor]:
        yield cast(torch.Tensor, plan.loss(step))
        signals = torch.tensor(_mixtures(pulses, np.random.default_rng([seed, _OWN_SEED, step])), device=device)
        with torch.no_grad():
            targets = quick_logits(teacher, signals).sigmoid()
        yield _WEIGHT * functional.binary_cross_entropy_with_logits(quick_logits(network, signals), targets)

    return dataclasses.replace(plan, loss=loss, rate=lambda step: _RATE_SHARE * plan.rate(step))


def _mixtures(pulses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gives crops `(count, time)` of one pulse plus up to as much of another, at the level of one alone."""
    each = (2, _CROPS, 1)
    rows, starts = rng.integers(len(pulses), size=each), rng.integers(pulses.shape[1] - _CROP_SAMPLES, size=each)
    one, other = rng.choice([-1, 1], each) * pulses[rows, starts + np.arange(_CROP_SAMPLES)]
    share = rng.random((_CROPS, 1))
    return ((one + share * other) / np.hypot(1, share)).astype(np.float32)
