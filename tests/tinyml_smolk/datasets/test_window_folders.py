import numpy as np
import pytest

from tests.tinyml_smolk.segmenters import assert_refused, labelled_folder
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.datasets.synthetic.ppg import pulse_train
from tinyml_smolk.models.live import LIVE_SPEC
from tinyml_smolk.models.segmenter import PPG_SPEC
from tinyml_smolk.signal.conditioning import bandpass


@pytest.fixture
def raw(tmp_path):
    signals = np.stack([pulse_train(np.random.default_rng(seed), 1920) for seed in range(4)])
    np.save(labelled_folder(tmp_path) / "scaled_ppgs.npy", signals)
    return signals


def test_raw_windows_get_the_models_filter_with_a_note(tmp_path, raw, smolk):
    np.testing.assert_allclose(load_windows(tmp_path, PPG_SPEC).signals[:, 0], bandpass(raw, PPG_SPEC), atol=1e-5)
    assert "0.9-5 Hz band-pass" in smolk("eval", "ppg-small", "--data", tmp_path).err


def test_filtered_windows_stay_as_they_are_whatever_their_offset(tmp_path, raw, smolk):
    scaled = 0.5 + 0.1 * bandpass(raw, PPG_SPEC)
    np.save(tmp_path / "scaled_ppgs.npy", scaled)
    np.testing.assert_array_equal(load_windows(tmp_path, PPG_SPEC).signals[:, 0], scaled.astype(np.float32))
    assert "band-pass" not in smolk("eval", "ppg-small", "--data", tmp_path).err
    assert abs(load_windows(tmp_path, PPG_SPEC, filtered=False).signals.mean()) < 0.01


def test_the_flag_overrides_the_spectrum_and_suits_only_folders(tmp_path, raw, smolk):
    np.testing.assert_allclose(load_windows(tmp_path, PPG_SPEC, filtered=True).signals[:, 0], raw, atol=1e-5)
    assert "band-pass" not in smolk("eval", "ppg-small", "--data", tmp_path, "--filtered").err
    assert_refused(smolk("eval", "ppg-small", "--data", "synthetic", "--unfiltered"), "folder of PPG windows")


def test_published_windows_are_resampled_and_cut_for_a_model_of_another_rate(tmp_path, raw, smolk):
    windows, labels = load_windows(tmp_path, LIVE_SPEC), np.load(tmp_path / "seg_labels.npy")
    np.testing.assert_array_equal(windows.labels, labels[:, :1536:2].reshape(12, 256))
    assert windows.signals.std() == pytest.approx(1, abs=0.2)
    assert smolk("eval", "ppg-live", "--data", tmp_path, "--json").json["recordings"] == 4
