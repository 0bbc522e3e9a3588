"""A recurrent layer shows which axis is time, however few its steps."""

import onnx
import pytest
import torch
from torch import nn

from exporters.frontends.source import open_source
from tests.exporters.pipeline import to_onnx
from tinyml_smolk.errors import InputError


class Recurrent(nn.Module):
    def __init__(self, layer, time_axis=1):
        super().__init__()
        self.layer, self.time_axis = layer, time_axis

    def forward(self, x):
        x = x if self.time_axis == 1 else x.transpose(1, 2)
        if isinstance(self.layer, nn.RNNBase):
            return self.layer(x)[0][:, -1]
        state = None
        for step in x.unbind(1):
            state = self.layer(step, state)
        return state


def spec_of(module, shape, tmp_path):
    onnx.save(to_onnx(module.eval(), shape), path := tmp_path / "model.onnx")
    return open_source(path, {"rate_hz": 50}).spec


@pytest.mark.parametrize(
    ("layer", "shape", "time_axis"),
    [
        (nn.LSTM(20, 3, batch_first=True, bidirectional=True), (1, 12, 20), 1),
        (nn.GRU(63, 3, batch_first=True), (1, 63, 10), 2),
        (nn.GRUCell(9, 3), (1, 6, 9), 1),
        (nn.RNNCell(24, 3), (1, 24, 5), 2),
    ],
)
def test_time_is_the_axis_that_a_recurrent_layer_steps_along(layer, shape, time_axis, tmp_path):
    spec = spec_of(Recurrent(layer, time_axis), shape, tmp_path)
    assert (spec.window, len(spec.channels)) == (shape[time_axis], shape[3 - time_axis])


def test_steps_that_each_take_a_whole_signal_leave_a_doubt(tmp_path):
    with pytest.raises(InputError, match="which axis is time"):
        spec_of(Recurrent(nn.LSTM(500, 3, batch_first=True)), (1, 12, 500), tmp_path)


def test_a_branch_for_each_channel_is_no_recurrence(tmp_path):
    class Branches(nn.Linear):
        def forward(self, x):
            return sum(torch.tanh(nn.Linear.forward(self, channel)) for channel in x.unbind(1))

    assert spec_of(Branches(64, 3), (1, 4, 64), tmp_path).window == 64
