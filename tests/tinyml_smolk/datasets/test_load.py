import dataclasses

import numpy as np
import pytest

from tests.tinyml_smolk.segmenters import labelled_folder
from tinyml_smolk.datasets.fingerprints import fingerprints
from tinyml_smolk.datasets.load import load_windows, synthetic_windows
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, pulse_train
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.segmenter import PPG_SPEC


def test_a_folder_is_read_unfiltered_and_a_limit_spreads_through_it(tmp_path):
    stored = synthetic_windows(PPG_SPEC, 5, seed=5)
    windows = load_windows(labelled_folder(tmp_path, 5, seed=5), PPG_SPEC, limit=3, invert=True)
    np.testing.assert_array_equal(windows.signals, -stored.signals[::2])
    np.testing.assert_array_equal(windows.labels, stored.labels[::2])
    assert (windows.signals.dtype, windows.labels.dtype, windows.synthetic) == (np.float32, np.uint8, False)


def test_a_npy_file_is_windows_or_a_recording_by_its_shape(tmp_path):
    samples = pulse_train(np.random.default_rng(0), 3 * 1920)
    np.save(tmp_path / "windows.npy", samples.reshape(3, 1920))
    np.save(tmp_path / "recording.npy", samples)
    windows = load_windows(tmp_path / "windows.npy", PPG_SPEC)
    np.testing.assert_allclose(windows.signals.ravel(), samples, atol=1e-5)
    assert windows.labels is None
    assert load_windows(tmp_path / "recording.npy", PPG_SPEC, rate_hz=96).signals.shape == (2, 1, 1920)


@pytest.mark.parametrize(
    ("file", "content", "words"),
    [
        ("seg_labels.npy", None, "no file"),
        ("seg_labels.npy", np.zeros((3, 1920)), "one label for each sample"),
        ("seg_labels.npy", np.full((4, 1920), 2), "other than 0 and 1"),
        ("scaled_ppgs.npy", np.zeros((4, 1000)), "30 s at 64 Hz"),
        ("scaled_ppgs.npy", np.zeros((0, 1920)), "one or more windows"),
        ("scaled_ppgs.npy", np.full((4, 1920), np.nan), "NaN"),
        ("scaled_ppgs.npy", np.full((4, 1920), "a"), "real numbers"),
        ("scaled_ppgs.npy", np.array([{}], object), "not a whole array"),
        ("scaled_ppgs.npy", b"\x93NUMPY\x01", "not a whole array"),
    ],
)
def test_a_bad_folder_is_refused(tmp_path, file, content, words):
    path = labelled_folder(tmp_path) / file
    path.unlink()
    if content is not None:
        path.write_bytes(content) if isinstance(content, bytes) else np.save(path, content)
    with pytest.raises(InputError, match=words):
        load_windows(tmp_path, PPG_SPEC)


def test_wrong_names_and_options_are_refused(tmp_path):
    with pytest.raises(InputError, match="dalia-train"):
        load_windows(tmp_path / "dalia", PPG_SPEC)
    with pytest.raises(InputError, match="describe a recording"):
        load_windows(labelled_folder(tmp_path), PPG_SPEC, rate_hz=100)


def test_synthetic_is_seeded_labelled_and_says_so():
    few, more = load_windows("synthetic", PPG_SPEC, limit=2), load_windows("synthetic", PPG_SPEC, limit=24)
    np.testing.assert_array_equal(few.signals, more.signals[:2])
    assert (more.name, more.synthetic) == ("synthetic", True)
    assert not np.array_equal(few.signals, synthetic_windows(PPG_SPEC, 2, seed=1).signals)
    assert 0.15 < more.labels.mean() < 0.5
    power = np.abs(np.fft.rfft(more.signals * np.hanning(1920))) ** 2
    assert power[..., 8 * 30 :].sum() < 0.003 * power.sum()


@pytest.mark.parametrize(("rate_hz", "window"), [(25.0, 200), (100.0, 333)])
def test_synthetic_follows_any_record(rate_hz, window):
    spec = dataclasses.replace(PPG_SPEC, rate_hz=rate_hz, window=window, channels=("red", "infrared"))
    windows = synthetic_windows(spec, 3, seed=0)
    assert (windows.signals.shape, windows.labels.shape) == ((3, 2, window), (3, window))


@pytest.mark.parametrize("bpm", [40, 75, 190])
def test_pulses_beat_at_the_rate_asked_for(bpm):
    samples = pulse_train(np.random.default_rng(0), 3840, bpm)
    hz, power = np.fft.rfftfreq(3840, 1 / RATE_HZ), np.abs(np.fft.rfft(samples))
    near = (hz > 0.75 * bpm / 60) & (hz < 1.5 * bpm / 60)
    assert 60 * hz[near][power[near].argmax()] == pytest.approx(bpm, rel=0.05)


def test_fingerprints_ignore_gain_and_offset_only():
    signals = synthetic_windows(PPG_SPEC, 8, seed=0).signals
    assert fingerprints(signals * 3.0 + 2) == fingerprints(signals)
    assert len(set(fingerprints(signals))) == 8
