"""Any layout of the input: each channel is normalised over time, and lands where the model expects it."""

import random
import re

import numpy as np
import onnx
import pytest
import torch
from torch import nn

import smolk
from exporters.frontends.source import open_source
from exporters.graph import execute
from tests.exporters.pipeline import Lambda, assert_close, to_onnx
from tests.exporters.test_random_graphs import random_conv, random_layer
from tinyml_smolk.errors import InputError
from tinyml_smolk.signal.input_layout import as_windows
from tinyml_smolk.signal.preparation import model_inputs

# How each layout is made from (batch, channels, time), and how a model gets back to that.
LAYOUTS = {
    "channels first": (lambda x: x, lambda x, c: x),
    "channels last": (lambda x: x.transpose(1, 2), lambda x, c: x.transpose(1, 2)),
    "trailing axis": (lambda x: x[..., None], lambda x, c: x[..., 0]),
    "image": (lambda x: x[:, None], lambda x, c: x.squeeze(1)),
    "image, time down": (lambda x: x.transpose(1, 2)[..., None], lambda x, c: x.squeeze(3).transpose(1, 2)),
    "flat": (lambda x: x.flatten(1), lambda x, c: x.reshape(x.shape[0], c, -1)),
    "flat, interleaved": (
        lambda x: x.transpose(1, 2).flatten(1),
        lambda x, c: x.reshape(len(x), -1, c).transpose(1, 2),
    ),
}


def saved(tmp_path, module, shape, **options):
    onnx.save(to_onnx(module.eval(), shape, **options), path := tmp_path / "model.onnx")
    return path


def uneven_windows(count, channels, time):
    """Each channel has an offset and a size of its own, so normalising across channels would show."""
    noise = np.random.default_rng(0).normal(size=(count, channels, time))
    return (noise * np.arange(1, channels + 1)[:, None] + 5 * np.arange(channels)[:, None]).astype(np.float32)


def z_scored(windows):
    return torch.tensor((windows - windows.mean(-1, keepdims=True)) / windows.std(-1, keepdims=True))


def outputs_of(source, windows):
    return execute.run(source.graph, model_inputs(windows, source.spec))


def classifier(channels):
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv1d(channels, 4, 5), nn.ReLU(), nn.AdaptiveAvgPool1d(4), nn.Flatten(), nn.Linear(16, 3))


def channels_last(body):
    return Lambda(lambda x, body: body(x.transpose(1, 2)), body)


@pytest.mark.parametrize("seed", range(42))
def test_random_networks_are_read_rightly_in_any_layout_batch_and_opset(seed, tmp_path):
    draw, (arrange, undo) = random.Random(seed), list(LAYOUTS.values())[seed % len(LAYOUTS)]
    torch.manual_seed(seed)
    channels, time, batch = draw.choice([1, 2, 3, 6]), draw.randint(40, 120), draw.choice([1, 1, 4, "any"])
    layers = [random_conv(draw, channels, time)]
    if (x := layers[0](torch.zeros(1, channels, time))).shape[2] >= 8:
        layers.append(random_layer(draw, *x.shape[1:]))
    body = nn.Sequential(*layers, nn.Flatten()).eval()
    shape = arrange(torch.zeros(1 if batch == "any" else batch, channels, time)).shape
    options = {"input_names": ["x"], "dynamic_axes": {"x": {0: "n"}}} if batch == "any" else {}
    module = Lambda(lambda x, body: body(undo(x, channels)), body)
    path = saved(tmp_path, module, shape, opset=draw.choice([11, 12, 13, 17]), **options)

    source, windows = open_source(path, {"rate_hz": 50, "task": "regression"}), uneven_windows(3, channels, time)
    assert (len(source.spec.channels), source.spec.window) == (channels, time)
    assert source.graph.inputs[0].shape == (1, *shape[1:])
    assert_close(outputs_of(source, windows), body(z_scored(windows)).detach().numpy(), 1e-4)
    np.testing.assert_array_equal(as_windows(arrange(torch.tensor(windows)).numpy(), source.spec), windows)


@pytest.mark.parametrize("opset", [7, 9, 10])
def test_old_opsets_keep_their_meaning(opset, tmp_path):
    upsample = nn.Upsample(90) if opset == 7 else nn.Upsample(scale_factor=3)
    torch.manual_seed(0)
    body = nn.Sequential(nn.Conv1d(1, 3, 3), nn.BatchNorm1d(3), upsample, nn.ReLU6(), nn.AvgPool1d(3, 2, 1))
    body = nn.Sequential(body, nn.Dropout(), nn.Flatten(), nn.Linear(135, 4), nn.Softmax(1)).eval()
    path, windows = saved(tmp_path, body, (1, 1, 32), opset=opset), uneven_windows(3, 1, 32)
    assert_close(
        outputs_of(open_source(path, {"rate_hz": 50}), windows), body(z_scored(windows)).detach().numpy(), 1e-4
    )


def test_a_fixed_batch_is_undone_in_a_recurrent_model(tmp_path):
    torch.manual_seed(0)
    module = Lambda(lambda x, lstm: lstm(x)[0].reshape(32, -1), nn.LSTM(3, 2, batch_first=True))
    source = open_source(saved(tmp_path, module, (32, 20, 3)), {"rate_hz": 50, "task": "regression"})
    windows = uneven_windows(32, 3, 20)
    assert_close(outputs_of(source, windows), module(z_scored(windows).transpose(1, 2)).detach().numpy(), 1e-4)


def test_open_length_and_channels_are_settled_by_the_window_and_the_weights(tmp_path):
    body = nn.Sequential(nn.Conv1d(3, 4, 5), nn.AdaptiveAvgPool1d(1), nn.Flatten())
    axes = {"input_names": ["x"], "dynamic_axes": {"x": {0: "a", 1: "b", 2: "c"}}}
    path = saved(tmp_path, channels_last(body), (1, 40, 3), **axes)
    with pytest.raises(InputError, match="Give --window"):
        open_source(path, {"rate_hz": 50})
    assert open_source(path, {"rate_hz": 50, "window": 64, "task": "regression"}).graph.inputs[0].shape == (1, 64, 3)


def test_a_window_that_would_normalise_across_the_axes_is_refused_and_the_cure_works(tmp_path):
    path = saved(tmp_path, channels_last(classifier(3)), (1, 68, 3))
    with pytest.raises(InputError, match="Leave out --window") as refusal:
        open_source(path, {"rate_hz": 50, "window": 3})
    (axis,) = re.findall(r"--time-axis (\d)", refusal.value.cure)
    assert open_source(path, {"rate_hz": 50, "time_axis": int(axis), "task": "classification"}).spec.window == 68


def test_an_ambiguous_input_is_asked_about_and_each_answer_works(tmp_path):
    path = saved(tmp_path, nn.Sequential(nn.Flatten(), nn.Linear(20 * 30, 2), nn.Softmax(1)), (1, 20, 30))
    with pytest.raises(InputError, match="does not show which axis") as refusal:
        open_source(path, {"rate_hz": 50})
    answers = re.findall(r"--time-axis (\d) for (\d+) channels of (\d+) samples", refusal.value.cure)
    assert len(answers) == 2 and "--tensor" in refusal.value.cure
    for axis, channels, window in answers:
        spec = open_source(path, {"rate_hz": 50, "time_axis": int(axis)}).spec
        assert (len(spec.channels), spec.window) == (int(channels), int(window))
    # Where the user has given a rate, as they had here, --tensor takes its place.
    assert open_source(path, {"rate_hz": 50, "tensor": True}).spec.tensor_shape == (1, 20, 30)
    with pytest.raises(InputError, match="cannot be time"):
        open_source(path, {"rate_hz": 50, "time_axis": 0})


def test_named_channels_in_a_flat_dense_model_need_their_order(tmp_path):
    path = saved(tmp_path, nn.Sequential(nn.Linear(60, 2), nn.Softmax(1)), (1, 60))
    given = {"rate_hz": 50, "channels": ("x", "y", "z")}
    with pytest.raises(InputError, match="either order"):
        open_source(path, given)
    assert [open_source(path, given | {"time_axis": axis}).spec.interleave for axis in (1, 2)] == [3, 1]


class TwoInputs(nn.Module):
    def __init__(self, second):
        super().__init__()
        self.pulse, self.second = classifier(1), second

    def forward(self, pulse, other):
        return self.pulse(pulse.transpose(1, 2)) + self.second(other)


def saved_with_two_inputs(tmp_path, module, shape):
    example = (torch.zeros(1, 72, 1), torch.zeros(shape))
    torch.onnx.export(module.eval(), example, path := tmp_path / "two.onnx", dynamo=False)
    return path


def test_pulse_and_slower_acceleration_become_the_channels_of_one_input(tmp_path):
    module = TwoInputs(channels_last(classifier(3)))
    source = open_source(saved_with_two_inputs(tmp_path, module, (1, 36, 3)), {"rate_hz": 64, "task": "regression"})
    windows = uneven_windows(3, 4, 72)
    x = z_scored(windows).transpose(1, 2)
    assert source.graph.inputs[0].shape == (1, 72, 4)
    assert_close(outputs_of(source, windows), module(x[..., :1], x[:, ::2, 1:]).detach().numpy(), 1e-4)


def test_features_beside_a_signal_are_no_channel_and_go_in_as_a_tensor(tmp_path):
    path = saved_with_two_inputs(tmp_path, module := TwoInputs(nn.Linear(4, 3)), (1, 4))
    with pytest.raises(InputError, match="Give --tensor"):
        open_source(path, {"rate_hz": 64})
    source, rows = open_source(path, {"tensor": True}), torch.randn(3, 76)
    expected = module(rows[:, :72, None], rows[:, 72:]).detach().numpy()
    assert_close(outputs_of(source, as_windows(rows.numpy(), source.spec)), expected, 1e-4)


def test_a_batch_first_module_needs_no_wrapper():
    module = channels_last(classifier(3))
    source = open_source(module, {"rate_hz": 50, "window": 68, "channels": ("x", "y", "z"), "task": "regression"})
    windows = uneven_windows(2, 3, 68)
    assert_close(outputs_of(source, windows), module(z_scored(windows).transpose(1, 2)).detach().numpy(), 1e-4)


def test_the_board_feeds_a_channels_last_model_from_windows_in_its_own_layout(tmp_path):
    body, windows = classifier(3), uneven_windows(16, 3, 68)
    np.save(data := tmp_path / "windows.npy", windows.transpose(0, 2, 1))
    path = saved(tmp_path, channels_last(body), (1, 68, 3))
    bundle = smolk.export(path, tmp_path / "b", calibrate=data, rate_hz=50, task="regression")
    assert bundle.manifest.inputs[0].shape == (1, 68, 3)
    from device_bench.board import connect

    with connect(bundle, "virtual") as board:
        found = [bundle.manifest.output.decode(board.run_window(window).output)[0] for window in windows[:3]]
    assert_close(np.array(found), body(z_scored(windows[:3])).detach().numpy(), 0.02)


def test_a_channels_last_segmenter_streams_on_the_board(tmp_path):
    torch.manual_seed(0)
    body = nn.Sequential(nn.Conv1d(2, 4, 5, padding=2), nn.ReLU(), nn.Conv1d(4, 1, 3, padding=1), nn.Sigmoid())
    path, windows = saved(tmp_path, channels_last(body), (1, 64, 2)), uneven_windows(16, 2, 64)
    bundle = smolk.export(path, tmp_path / "b", calibrate=windows, rate_hz=16, normalisation="none")
    assert bundle.manifest.streaming
    np.savetxt(recording := tmp_path / "two.csv", np.concatenate(windows[:4], axis=1).T, delimiter=",")
    result = smolk.bench(bundle, recording, port="virtual", rate_hz=16)
    assert result["failures"] == [] and result["streaming"]["bit_exact"] and result["streaming"]["max_abs_error"] < 0.03
