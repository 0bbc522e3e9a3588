"""ppg-motion through `predict`, `eval` and `train`. The signals are synthetic, but for the last test's."""

import numpy as np
import pytest

import smolk as api
from tests.tinyml_smolk.runs import assert_follows, recording, run, true_bpm, write_run
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, beat_train


@pytest.fixture(scope="module")
def model():
    return api.load_model("ppg-motion")


def write_collection(path, seconds=70):
    arrays, middles = {}, np.arange(4, seconds - 3, 2.0)
    for seed, name in enumerate(("one", "two")):
        samples = run(seconds, seed=seed)
        arrays |= {f"{name}/ppg": samples[0], f"{name}/acc": np.rint(4096 * samples[1:]).astype(np.int16)}
        arrays |= {f"{name}/bpm": true_bpm(middles), f"{name}/bpm_time_s": middles}
    np.savez(path, names=["one", "two"], rate_hz=50, **arrays)
    return path


@pytest.mark.parametrize("rate_hz", [25, 50, 117.3])
def test_it_follows_the_pulse_and_not_the_cadence(model, rate_hz):
    assert_follows(api.predict(model, recording(run(rate_hz=rate_hz), rate_hz)).heart_rate, 50)


@pytest.mark.parametrize("bpm", [42, 75, 140, 200])
def test_at_rest_it_needs_no_motion(model, bpm):
    pulse, onsets = beat_train(np.random.default_rng(1), round(40 * RATE_HZ), 60 / bpm, 0.25)
    result = api.predict(model, recording(np.vstack([-pulse, np.zeros((3, len(pulse)))]), RATE_HZ))
    assert result.coverage > 0.9
    assert np.median(result.values) == pytest.approx(60 / np.diff(onsets).mean(), abs=1.5)


@pytest.mark.parametrize("kind", ["steps", "noise", "flat"])
def test_motion_over_no_pulse_gives_no_rate(smolk, tmp_path, kind):
    samples = run(120, pulse_size=0)
    samples[0] = {"steps": samples[0], "noise": np.random.default_rng(0).normal(size=6000), "flat": 5}[kind]
    path = write_run(tmp_path / "run.csv", samples)
    assert smolk("predict", "ppg-motion", path, "--json").json["heart_rate"] == []
    assert "not known" in smolk("predict", "ppg-motion", path).out


def test_the_rate_stops_soon_after_the_pulse(model):
    samples = run(80)
    samples[0, 2000:] = run(80, pulse_size=0)[0, 2000:]
    assert 40 <= api.predict(model, recording(samples)).heart_rate[-1, 0] <= 60


def test_other_names_and_units_are_read_and_said(smolk, tmp_path):
    samples = run() * np.array([[-1], [9.81], [9.81], [9.81]])
    path = write_run(tmp_path / "run.csv", samples, ("IR", "Accel X (m/s2)", "acc_y", "AccZ"))
    done = smolk("predict", "ppg-motion", path, "--json")
    assert_follows(done.json["heart_rate"], 50)
    assert "is not in g: gravity reads" in done.err


def test_after_a_gap_rates_still_fall_on_whole_seconds(model):
    samples = run(80)
    samples[:, 1500:1617] = np.nan
    heart_rate = api.predict(model, recording(samples)).heart_rate
    assert_follows(heart_rate, 58)
    assert not np.any((heart_rate[:, 0] > 30) & (heart_rate[:, 0] < 41))


def test_eval_scores_a_recording_and_a_collection(smolk, tmp_path):
    path = write_run(tmp_path / "run.csv", run())
    scores = smolk("eval", "ppg-motion", "--data", path, "--labels", "bpm", "--json").json
    assert scores["windows"] == 53
    assert scores["coverage"] > 0.9 and scores["mae"] < 1 and scores["within_5_bpm"] == 1
    scores = smolk(
        "eval", "ppg-motion", "--data", write_collection(tmp_path / "set.npz"), "--only", "two", "--json"
    ).json
    assert list(scores["by_recording"]) == ["two"]
    assert scores["coverage"] > 0.9 and scores["mae"] < 1
    refused = smolk("eval", "ppg-motion", "--data", path)
    assert refused.code == 2 and "no true heart rate" in refused.err


def test_training_is_repeatable_and_remembers_its_data(smolk, tmp_path):
    data = write_collection(tmp_path / "set.npz")
    for name in "ab":
        done = smolk(
            "train", "smolk-motion", "--data", data, "--leave-out", "two", "--steps", 3, "--out", tmp_path / name
        )
        assert done.code == 0, done.err
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert "trained on 1 of these 2" in smolk("eval", tmp_path / "a", "--data", data).err


def test_fine_tuning_starts_from_the_model(tmp_path):
    data = write_run(tmp_path / "run.csv", run(70))
    result = api.train("smolk-motion", data, tmp_path / "tuned", labels="bpm", start="ppg-motion", steps=3)
    assert result["training_scores"]["mae"] == pytest.approx(result["starting_scores"]["mae"], abs=0.1)
    with pytest.raises(api.SmolkError, match="no unbroken 62 s"):
        api.train("smolk-motion", write_run(tmp_path / "short.csv", run(40)), tmp_path / "none", labels="bpm")


def test_real_runs_of_other_people(bundle_of, shared_data):
    scores = api.eval(bundle_of("ppg-motion"), shared_data / "ppg_raw" / "troika_test.npz")
    assert scores["recordings_trained_on"] == 0
    assert scores["mae"] <= 1.1 and scores["coverage"] >= 0.95
