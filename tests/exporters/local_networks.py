"""Seeded random segmenters whose outputs depend on nearby samples only, and ways to spoil that."""

import random

import torch
from torch import nn
from torch.nn import functional

from tests.exporters.pipeline import Lambda, as_if_trained

WINDOW = 360
ACTIVATIONS = (nn.ReLU, nn.LeakyReLU, nn.ELU, nn.Tanh, nn.Hardswish, nn.Identity)


def conv(draw, inputs, outputs, stride=1):
    """One output for each stride, with any split of the padding between the two ends."""
    kernel, dilation = draw.randint(stride, stride + 4), draw.choice([1, 1, 2, 3])
    total = (kernel - 1) * dilation + 1 - stride
    before = draw.randint(0, total)
    pad = draw.choice([nn.ZeroPad1d] * 3 + [nn.ReplicationPad1d, nn.ReflectionPad1d])((before, total - before))
    groups = draw.choice([1, 1, inputs]) if inputs == outputs else 1
    return nn.Sequential(
        pad, nn.Conv1d(inputs, outputs, kernel, stride, 0, dilation, groups), draw.choice(ACTIVATIONS)()
    )


def down_and_up(draw, channels, depth):
    factor = draw.choice([2, 3] if depth else [2])
    down = draw.choice(
        [
            conv(draw, channels, channels, factor),
            nn.MaxPool1d(factor),
            nn.MaxPool1d(3, factor, 1),
            nn.AvgPool1d(3, factor, 1, count_include_pad=draw.random() < 0.5),
            Lambda(lambda x: x[..., 1::factor]),
        ]
    )
    up = draw.choice(
        [
            nn.Upsample(scale_factor=factor),
            nn.Upsample(scale_factor=factor, mode="linear"),
            nn.ConvTranspose1d(channels, channels, factor + 2, factor, 1),
        ]
    )
    return nn.Sequential(down, block(draw, channels, depth - 1), up)


def block(draw, channels, depth):
    def inner():
        return block(draw, channels, depth - 1) if depth > 0 else conv(draw, channels, channels)

    choices = [
        lambda: conv(draw, channels, channels),
        lambda: nn.Sequential(nn.BatchNorm1d(channels), nn.Conv1d(channels, channels, 5, padding=2)),
        lambda: Lambda(lambda x, body: x + body(x), inner()),
        lambda: Lambda(lambda x, gate: x * gate(x).sigmoid(), conv(draw, channels, 1)),
        lambda: Lambda(
            lambda x, body, mix: mix(torch.cat([x, body(x)], 1)), inner(), conv(draw, 2 * channels, channels)
        ),
        lambda: Lambda(lambda x: x - functional.pad(x[..., :-2], (2, 0))),
        *[lambda: down_and_up(draw, channels, depth)] * 4 * (depth >= 0),
    ]
    return draw.choice(choices)()


def local_network(seed, *extra):
    """The network and its input's shape. `extra` layers go between its two blocks."""
    draw = random.Random(seed)
    torch.manual_seed(seed)
    inputs, width = draw.choice([1, 1, 2]), draw.choice([3, 4, 8])
    first, second = block(draw, width, 1), block(draw, width, 0)
    layers = conv(draw, inputs, width), first, *extra, second, nn.Conv1d(width, 1, 3, padding=1), nn.Sigmoid()
    return as_if_trained(nn.Sequential(*layers)), (1, inputs, WINDOW)


def _bump(place):
    return 1 + 0.5 * (torch.arange(WINDOW) == place)


SPOILERS = {
    "a constant for each sample": lambda x: x + torch.linspace(-1, 1, WINDOW),
    "a constant that repeats": lambda x: x + torch.sin(torch.arange(WINDOW) * (2 * torch.pi / 5)),
    "one odd sample": lambda x: x * _bump(WINDOW // 2 + 7),
    "a mean over time": lambda x: x - x.mean(2, keepdim=True),
    "a saturated gate": lambda x: x * (x.amax(2, keepdim=True) + 40).sigmoid(),
    "a softmax over time": lambda x: x.softmax(2),
    "a dense layer over time": lambda x: x @ torch.eye(WINDOW).roll(1, 0),
    "circular padding": lambda x: functional.avg_pool1d(functional.pad(x, (1, 1), "circular"), 3, 1),
    "a reversal": lambda x: x + x.flip(2),
    "the first sample": lambda x: x - x[..., :1],
    "a stretch in time": lambda x: x + functional.interpolate(x[..., : WINDOW // 2], scale_factor=2.0),
    "aligned corners": lambda x: functional.interpolate(x[..., ::2], WINDOW, mode="linear", align_corners=True),
    "halves side by side": lambda x: x.reshape(1, -1, 2, WINDOW // 2).flip(2).reshape(1, -1, WINDOW),
    "a blanked half": lambda x: functional.pad(x[..., : WINDOW // 2], (0, WINDOW // 2)),
}
