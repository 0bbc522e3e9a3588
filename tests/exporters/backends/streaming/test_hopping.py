"""A model that keeps its state from hop to hop gives what whole windows give, on the board and in the library."""

import numpy as np
import pytest
import torch
from torch import nn

import smolk as api
from exporters.backends.streaming.hopping import hop_form
from exporters.graph.dependence import NotLocalError
from smolk_cli.tables.export import export_rows
from tests.arduino.library import building
from tests.device_bench.stream.test_hop import assert_streams_as_predicted
from tests.device_bench.stream.test_tasks import RATE_HZ, RECORDING, WAVE
from tests.exporters import pipeline
from tests.exporters.pipeline import Lambda
from tinyml_smolk.recordings import Recording

WINDOW = 110
NOISE = np.random.default_rng(0).normal(size=(16, 1, WINDOW)).astype(np.float32)
SIGNAL = {"rate_hz": 125, "window": WINDOW, "channels": ("ECG",), "normalisation": "none"}


def network(first_padding=0):
    torch.manual_seed(0)
    sliding = nn.Conv1d(1, 6, 7, padding=first_padding), nn.ReLU(), nn.Conv1d(6, 8, 5, stride=2), nn.ReLU()
    head = nn.Conv1d(8, 4, 3, padding=1), nn.ReLU(), nn.Flatten(), nn.Linear(4 * (50 + first_padding), 2)
    return nn.Sequential(*sliding, *head)


def exported(model, folder, precision="int8", **signal):
    return api.export(model, folder, precision, calibrate=NOISE, **{"task": "regression"} | SIGNAL | signal)


def form_of(model, hop, shape=(1, 1, WINDOW), window=WINDOW, interleave=1):
    graph = pipeline.converted(pipeline.imported(model, shape, count=2), "int8")
    return hop_form(graph, window, hop, interleave)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return exported(network(), tmp_path_factory.mktemp("hops") / "bundle", hop=12, name="hops")


def test_the_export_says_which_layers_keep_their_state_and_why_the_rest_do_not(bundle):
    assert len(bundle.manifest.details["hop_state"]["sliding_layers"]) == 2
    assert "without padding" in dict(export_rows(bundle))["the rest"]


def test_bench_times_one_more_result(bundle):
    result = api.bench(bundle, "random", port="virtual", windows=2)
    assert (result["failures"], result["bit_exact"], result["hop"]) == ([], True, 12)
    assert 0 < result["hop_cycles"] < result["cycles"] / 2
    assert not any(layer["name"].startswith("layer ") for layer in result["layers"])


def test_the_board_streams_each_hop_and_loses_no_sample(bundle):
    expected = api.predict(bundle, RECORDING)
    assert expected.values.std(0).min() > 2 * bundle.manifest.output.scale
    assert_streams_as_predicted(api.stream(bundle, replay=RECORDING), expected, 2.5 * bundle.manifest.output.scale)


def test_the_library_gives_predicts_rows_and_starts_afresh_after_a_gap(tmp_path):
    bundle = exported(network(), tmp_path / "bundle", "float32", hop=4, sensor_hz=RATE_HZ)
    wave = WAVE.copy()
    wave[1000:1400] = np.nan
    np.savetxt(tmp_path / "wave.csv", wave)
    program = building.program(bundle.library_path / "examples/desktop/main.c", bundle.library_path)
    printed = building.execute(program, tmp_path / "wave.csv").stdout
    rows = np.genfromtxt(printed.splitlines(), delimiter=",", usecols=(0, 3, 4))
    expected = api.predict(bundle, tmp_path / "wave.csv", rate_hz=RATE_HZ)
    # The library holds the last value for a while before it knows that a gap is long.
    clear = (expected.spans[:, 1] < 3.8) | (expected.spans[:, 0] > 5)
    places = np.nanargmin(np.abs(rows[:, :1] - expected.spans[clear, 0]), axis=0)
    np.testing.assert_allclose(rows[places], np.c_[expected.spans[:, 0], expected.values][clear], atol=1e-3)


def test_three_axes_stream_a_result_for_every_sample_within_the_stated_ram(tmp_path):
    torch.manual_seed(0)
    axes, samples = ("ax", "ay", "az"), np.random.default_rng(0).normal(size=(3, 9600)).astype(np.float32) / 2
    model = nn.Sequential(nn.Conv1d(3, 2, 5), nn.ReLU(), nn.Flatten(), nn.Linear(2 * 596, 2))
    signal = {"rate_hz": 100, "window": 600, "channels": axes, "mean": (0.1, 0.2, 0), "std": (1, 2, 0.5), "hop": 1}
    windows = samples.reshape(3, 16, 600).swapaxes(0, 1)
    bundle = api.export(model, tmp_path, "int16", calibrate=windows, task="regression", **signal)
    result = api.stream(bundle, replay=Recording("a movement", samples[:, :650], 100, axes))
    assert (len(result["results"]), result["samples_lost"]) == (51, 0)
    assert result["rms_error"] < 0.01
    assert result["static_ram_bytes"] <= bundle.manifest.engines["native"].ram_bytes


def test_a_state_that_falls_behind_catches_up_with_the_right_results(tmp_path):
    torch.manual_seed(0)
    slow_head = nn.Conv1d(8, 96, 3, padding=1), nn.ReLU(), nn.Conv1d(96, 16, 3, padding=1), nn.Flatten()
    model = nn.Sequential(nn.Conv1d(1, 8, 7), nn.ReLU(), *slow_head, nn.Linear(16 * (WINDOW - 6), 2))
    bundle = exported(model, tmp_path, "float32", hop=1)
    result = api.stream(bundle, replay=RECORDING, seconds=2)
    assert bundle.manifest.details["hop_state"]
    assert 10 < len(result["results"]) < 2 * 125 - WINDOW - 40
    assert result["samples_lost"] == 0
    assert result["rms_error"] < 1e-4


def test_a_stride_that_does_not_divide_the_hop_ends_the_state_there():
    form = form_of(network(), 5)
    assert len(form.sliding_layers) == 1
    assert "--hop 6" in form.head_reason


def test_causal_padding_is_no_obstacle_where_only_the_last_position_is_read():
    def causal(channels, dilation):
        return nn.ConstantPad1d((2 * dilation, 0), 0.0), nn.Conv1d(channels, 4, 3, dilation=dilation), nn.ReLU()

    model = nn.Sequential(*causal(1, 1), *causal(4, 2), *causal(4, 4), Lambda(lambda x: x[..., -1]), nn.Linear(4, 2))
    assert form_of(model, 1).graph.macs == 3 * 4 + 2 * 3 * 4 * 4 + 4 * 2


def test_a_flat_input_of_interleaved_channels_keeps_its_state():
    model = nn.Sequential(Lambda(lambda x: x.reshape(1, 40, 3).transpose(1, 2)), nn.Conv1d(3, 4, 5), nn.Flatten())
    assert form_of(model, 2, (1, 120), window=40, interleave=3).graph.macs == 2 * 4 * 3 * 5


@pytest.mark.parametrize(("padding", "hop", "reason"), [(3, 12, "without padding"), (0, WINDOW, "do not overlap")])
def test_without_a_layer_that_can_slide_there_is_no_form(padding, hop, reason):
    with pytest.raises(NotLocalError, match=reason):
        form_of(network(padding), hop)


def test_a_z_score_leaves_whole_windows_and_says_what_would_not(tmp_path):
    bundle = exported(network(), tmp_path, "float32", hop=12, normalisation="zscore")
    assert "running normalisation" in dict(export_rows(bundle))["streaming form"]
    result = api.bench(bundle, "random", port="virtual", windows=1)
    assert (result["failures"], result["hop_cycles"]) == ([], result["cycles"])


def test_a_result_for_each_sample_comes_a_hop_at_a_time(tmp_path):
    model = nn.Sequential(nn.Conv1d(1, 4, 6, stride=2, padding=2), nn.Tanh(), nn.ConvTranspose1d(4, 1, 2, stride=2))
    stepped, whole = (exported(model, tmp_path / str(hop), "float32", task="signal", hop=hop) for hop in (6, 7))
    assert (stepped.manifest.streaming.step, whole.manifest.streaming) == (6, None)
    assert "--hop 8" in whole.manifest.details["not_streaming"]
    timed = api.bench(stepped, "random", port="virtual", windows=1)
    assert timed["hop_cycles"] == pytest.approx(timed["cycles"] * 6 / WINDOW, rel=0.2)
    streamed = api.stream(whole, replay=RECORDING, seconds=3)
    assert streamed["windows"] == pytest.approx((3 * 125 - WINDOW) / 7, abs=3)
    assert streamed["rms_error"] < 1e-4
