import dataclasses
import json

import numpy as np
import onnx
import pytest
import torch

from exporters.frontends.pytorch import to_onnx
from exporters.receptive_field import with_receptive_field
from exporters.running import segment_recording
from tests.tinyml_smolk.recordings.samples import pulse, stream_lines, write
from tinyml_smolk.inference.local_models import local_model
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.predictors import load_predictor
from tinyml_smolk.models.segmenter import PPG_SPEC, SmolkSegmenter
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal import sliding
from tinyml_smolk.signal.conditioning import condition
from tinyml_smolk.spec import ONNX_METADATA_KEY
from tinyml_smolk.tasks import decide


def recording_of(values, rate_hz=100.0):
    return Recording("synthetic", np.array([values], float), rate_hz, ("PPG",))


def restless_model(**changes):
    """Its probabilities hover round the threshold, so any difference in arithmetic shows in the mask."""
    torch.manual_seed(0)
    network = SmolkSegmenter((2, 2, 2))
    network.weights.data = torch.tensor([1.0, -1.0] * 3)
    return Model(network, dataclasses.replace(PPG_SPEC, **changes))


def by_whole_windows(model, values):
    spec, signal = model.spec, condition(values[None], 64, model.spec)
    masks = []
    for end, first, stop in sliding.all_steps(len(values), spec):
        start = end - spec.window
        masks.append(decide(model.predict(signal[None, :, start:end]), spec)[0, first - start : stop - start])
    return np.concatenate(masks)


@pytest.mark.parametrize("length", [1920, 2048, 2500])
def test_the_schedule_gives_each_prediction_once(length):
    steps = sliding.all_steps(length, PPG_SPEC)
    assert steps[0] == (1920, 0, 1840)
    assert [sample for step in steps for sample in range(step.first, step.stop)] == list(range(length))
    assert [step.end for step in steps[:-1]] == list(range(1920, length + 1, 128))


@pytest.mark.parametrize("smoothing", [0, 51, 151, 401])
def test_running_part_of_each_window_equals_running_it_whole(smoothing):
    model, values = restless_model(smoothing=smoothing), np.random.default_rng(1).normal(size=6500)
    expected = by_whole_windows(model, values)
    assert 0.05 < expected.mean() < 0.95
    np.testing.assert_array_equal(segment_recording(model, recording_of(values, 64)).verdicts, expected)


class Centred(torch.nn.Module):
    def forward(self, signals):
        return (signals - signals.relu().sum(-1, keepdim=True) * 0.001).sigmoid()


@pytest.mark.parametrize(("network", "is_local"), [(restless_model().network, True), (Centred(), False)])
def test_an_onnx_file_runs_in_part_only_if_that_changes_nothing(tmp_path, network, is_local):
    graph, path = to_onnx(network.eval(), PPG_SPEC)[1], tmp_path / "model.onnx"
    onnx.helper.set_model_props(graph, {ONNX_METADATA_KEY: PPG_SPEC.to_json()})
    onnx.save(graph, path)
    model, values = load_predictor(path), np.random.default_rng(1).normal(size=3000)
    assert (local_model(with_receptive_field(model)) is not None) == is_local
    predictions = segment_recording(model, recording_of(values, 64)).verdicts
    np.testing.assert_array_equal(predictions, by_whole_windows(model, values))


@pytest.mark.parametrize("rate_hz", [25, 100, 116.988])
def test_every_sample_gets_a_prediction_at_any_rate(rate_hz):
    values = np.random.default_rng(0).normal(size=round(101.3 * rate_hz))
    assert set(segment_recording(restless_model(), recording_of(values, rate_hz)).verdicts) == {0, 1}


def test_gaps_and_flat_stretches_are_no_signal_in_their_place():
    values = pulse(100)
    values[1000:1003], values[4000:4500], values[4600:4700], values[8000:8200] = np.nan, np.nan, np.nan, 9
    result = segment_recording("ppg-medium", recording_of(values))
    assert result.spans(sliding.NO_SIGNAL).tolist() == [[10, 10.03], [40, 47], [80, 82]]
    assert result.to_dict()["gaps"] == [[10, 10.03], [40, 45], [46, 47]]
    assert segment_recording("ppg-medium", recording_of(np.ones(4000))).fraction(sliding.NO_SIGNAL) == 1


@pytest.mark.parametrize("seconds", [8, 20, 31.7])
def test_a_short_clean_pulse_is_clean_to_its_end(seconds):
    assert not segment_recording("ppg-medium", recording_of(pulse(seconds))).verdicts[200:-100].any()


def test_putting_the_finger_back_starts_afresh(tmp_path):
    counts = (120_000 - 500 * pulse(40)).round()
    lifted = np.r_[counts, 800 + np.arange(300) % 7, counts]
    predictions = segment_recording(restless_model(), write(tmp_path, stream_lines(lifted))).verdicts
    assert set(predictions[4000:4300]) == {sliding.NO_SIGNAL}
    np.testing.assert_array_equal(predictions[4300:], predictions[:4000])


def test_the_command(smolk, tmp_path):
    values = pulse(60)
    values[3000:3600] += np.convolve(np.random.default_rng(0).normal(size=600), np.ones(12), "same")
    path, out = write(tmp_path, map(str, values)), tmp_path / "predictions.csv"
    done = smolk("segment", "ppg-medium", path, "--rate", 100, "--out", out, "--json")
    assert (done.code, done.json["rate_hz"], done.json["seconds"]) == (0, 100, 60)
    assert "column 1, 100 Hz from --rate" in done.err
    assert any(start < 33 < end for start, end in done.json["segments"])
    assert np.diff(done.json["segments"]).sum() / 60 == pytest.approx(done.json["artifact_fraction"])
    rows = [line.split(",") for line in out.read_text().splitlines()[1:]]
    assert [[json.loads(a), json.loads(b)] for a, b, name in rows if name == "artifact"] == done.json["segments"]
    assert "no signal" in smolk("segment", "ppg-medium", path, "--rate", 100).out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--rate"),
        (["--rate", 4], "at least 10"),
        (["--rate", 1000], "at least 3 s"),
        (["--rate", "nan"], "samples a second"),
        (["--rate", 100, "--column", "ir"], "no column 'ir'"),
        (["--rate", 100, "--out", "recording.csv"], "the recording itself"),
    ],
)
def test_bad_input_is_one_line(smolk, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    failed = smolk("segment", "ppg-small", write(tmp_path, map(str, pulse(10))), *options)
    assert failed.code == 2
    assert message in failed.err.splitlines()[-1]
