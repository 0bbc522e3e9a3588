"""Every ONNX operator that the importer takes, against ONNX Runtime."""

import pytest
import torch
from torch import nn
from torch.nn import functional as f

from exporters.frontends.onnx.importer import CONVERTERS, import_onnx
from tests.exporters import pipeline
from tests.exporters.pipeline import Lambda, to_onnx
from tinyml_smolk.errors import InputError

SHAPE = (1, 4, 18)


def in_two_dimensions(*layers):
    return nn.Sequential(nn.Unflatten(2, (3, 6)), *layers, nn.Flatten(2))


# Each keeps the batch and returns (1, channels, time).
LAYERS = {
    "strided": lambda: nn.Conv1d(4, 5, 3, stride=2, padding=1),
    "dilated": lambda: nn.Conv1d(4, 3, 3, dilation=3, padding=2),
    "grouped": lambda: nn.Conv1d(4, 6, 3, groups=2),
    "depthwise": lambda: nn.Conv1d(4, 8, 4, stride=3, padding=3, groups=4),
    "reflected": lambda: nn.Conv1d(4, 2, 5, padding=2, padding_mode="reflect"),
    "2-D": lambda: in_two_dimensions(nn.Conv2d(4, 3, (2, 3), (2, 1), (1, 2), (1, 2))),
    "2-D depthwise": lambda: in_two_dimensions(nn.Conv2d(4, 4, 3, (2, 1), 1, groups=4)),
    "transposed": lambda: nn.ConvTranspose1d(4, 3, 5, stride=3, padding=2, output_padding=1),
    "transposed, grouped and dilated": lambda: nn.ConvTranspose1d(4, 6, 3, stride=2, groups=2, dilation=3),
    "transposed 2-D": lambda: in_two_dimensions(nn.ConvTranspose2d(4, 4, (3, 2), (2, 3), (1, 0), groups=2)),
    "norm before padding": lambda: nn.Sequential(nn.BatchNorm1d(4), nn.Conv1d(4, 1, 5, stride=2, padding=2)),
    "norm before ReLU": lambda: nn.Sequential(nn.BatchNorm1d(4), nn.ReLU()),
    "max pool": lambda: nn.MaxPool1d(3, 2, 1, ceil_mode=True),
    "max pool 2-D": lambda: in_two_dimensions(nn.MaxPool2d(2, 2, 1)),
    "average pool": lambda: nn.AvgPool1d(4, 3, 1),
    "average pool without padding": lambda: nn.AvgPool1d(3, 2, 1, ceil_mode=True, count_include_pad=False),
    "global mean": lambda: nn.AdaptiveAvgPool1d(1),
    "global maximum": lambda: Lambda(lambda x: x.amax(-1, keepdim=True)),
    "channel maximum": lambda: Lambda(lambda x: x.amax(1, keepdim=True)),
    "sums": lambda: Lambda(lambda x: x.sum(1, keepdim=True) - x.sum(2, keepdim=True)),
    "nearest": lambda: nn.Upsample(size=47),
    "linear": lambda: nn.Upsample(scale_factor=3, mode="linear"),
    "linear with corners": lambda: nn.Upsample(size=11, mode="linear", align_corners=True),
    "zero pad": lambda: Lambda(lambda x: f.pad(x, (3, -2, 1, 0))),
    "edge pad": lambda: nn.ReplicationPad1d((2, 3)),
    "slice": lambda: Lambda(lambda x: x[:, 1:, 2:-1:3]),
    "last step": lambda: Lambda(lambda x: x[:, :, -1].unsqueeze(-1)),
    "flip": lambda: Lambda(lambda x: x.flip(-1)),
    "repeat": lambda: Lambda(lambda x: x.repeat(1, 2, 1) * x[:, :1].expand(1, 8, 18)),
    "gate": lambda: Lambda(lambda x: torch.tanh(x.chunk(2, 1)[0]) * torch.sigmoid(x.chunk(2, 1)[1])),
    "wide concat": lambda: Lambda(lambda x: torch.cat([x[..., i : i + 2] * i for i in range(1, 13)], 2)),
    "constants": lambda: Lambda(lambda x: (1 - x) / 3 * torch.arange(18.0) + torch.arange(4.0)[:, None]),
    "square": lambda: Lambda(lambda x: -(x**2) + x.abs()),
    "dense over time": lambda: nn.Linear(18, 7),
    "dense over channels": lambda: Lambda(lambda x, dense: dense(x.transpose(1, 2)).transpose(1, 2), nn.Linear(4, 3)),
    "flatten": lambda: nn.Sequential(
        nn.Conv1d(4, 3, 3), nn.Flatten(), nn.Linear(48, 6), nn.BatchNorm1d(6), nn.Unflatten(1, (2, 3))
    ),
    "softmax over channels": lambda: nn.Softmax(1),
    "softmax over time": lambda: nn.Softmax(2),
    "final LSTM state": lambda: Lambda(
        lambda x, lstm: lstm(x[..., :3].permute(2, 0, 1))[1][0].transpose(0, 1), nn.LSTM(4, 3, bidirectional=True)
    ),
}
ACTIVATIONS = {
    "ReLU6": lambda: Lambda(lambda x: f.relu6(4 * x)),
    "leaky ReLU": lambda: nn.LeakyReLU(0.2),
    "PReLU": lambda: Lambda(lambda x: f.prelu(x, torch.tensor([0.1, -0.2, 1.5, 0.3]))),
    "ELU": nn.ELU,
    "ELU with alpha": lambda: nn.ELU(0.5),
    "SELU": nn.SELU,
    "GELU": nn.GELU,
    "tanh GELU": lambda: nn.GELU("tanh"),
    "SiLU": nn.SiLU,
    "hard swish": nn.Hardswish,
    "hard sigmoid": nn.Hardsigmoid,
    "hard tanh": nn.Hardtanh,
    "upper clamp": lambda: Lambda(lambda x: x.clamp(max=0.5)),
}
CASES = LAYERS | ACTIVATIONS


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("opset", [13, 20])
def test_float_graph_equals_onnx_runtime(name, opset):
    model = to_onnx(pipeline.as_if_trained(CASES[name]()), SHAPE, opset=opset)
    assert pipeline.imported(model, SHAPE).reference.std() > 0


@pytest.mark.parametrize("part", range(4))
def test_both_engines(part):
    """Several operators share a network, since each conversion and build takes seconds."""
    layers = [build() for build in list(CASES.values())[part::4]]

    def forward(x, *layers):
        # tanh brings all branches to one range, so that each counts in the comparison.
        return torch.cat([torch.tanh(layer(x) / 4).flatten(1) for layer in layers], 1)

    case = pipeline.imported(Lambda(forward, *layers), SHAPE, count=32)
    pipeline.check_int8(case)
    pipeline.check_float(case)


def test_the_manual_lists_every_operator(request):
    manual = (request.config.rootpath / "docs/reference/operators.md").read_text()
    assert [name for name in CONVERTERS if f"`{name}`" not in manual] == []


def test_every_unsupported_operator_is_named_at_once():
    model = to_onnx(Lambda(lambda x: f.conv1d(x.atan().floor(), x[..., :3]).tanh()), SHAPE)
    with pytest.raises(InputError) as refusal:
        import_onnx(model, [SHAPE])
    named = [kind for kind in ("Atan", "Floor", "Conv", "Tanh") if kind in str(refusal.value)]
    assert named == ["Atan", "Floor", "Conv"]


def test_an_old_opset_is_refused():
    with pytest.raises(InputError, match=r"opset 11.*opset 13 or later"):
        import_onnx(to_onnx(nn.Conv1d(4, 1, 3), SHAPE, opset=11), [SHAPE])
