import numpy as np
import pytest
from scipy import ndimage

from tests.tinyml_smolk.pulses import steady_pulse
from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.datasets.segmenter_data import SegmenterData
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.recordings import Recording
from tinyml_smolk.training.held_out import around_labels, labelled_seconds, split_labels
from tinyml_smolk.training.segmentation import _add_comparisons

RATE_HZ = 50


def labelled(seconds, *spans):
    mask = np.full(seconds * RATE_HZ, -1, np.int8)
    for start, end, code in spans:
        mask[start * RATE_HZ : end * RATE_HZ] = code
    samples = np.sin(np.arange(len(mask)) / 7)[None]
    return LabelledRecording(Recording("synthetic", samples, RATE_HZ, ("PPG",)), mask)


def test_the_labels_kept_apart_hold_both_kinds_and_lie_away_from_those_trained_on():
    whole = labelled(400, (0, 120, 0), (200, 260, 1))
    (training,), (apart,) = split_labels([whole], 0.25)
    assert labelled_seconds([apart]) == 45
    assert set(apart.mask) == set(training.mask) == {-1, 0, 1}
    assert (training.mask[ndimage.maximum_filter1d(apart.mask >= 0, 2 * RATE_HZ)] == -1).all()
    for part in (training, apart):
        np.testing.assert_array_equal(part.mask[part.mask >= 0], whole.mask[part.mask >= 0])


@pytest.mark.parametrize(("seconds", "share"), [(40, 0.25), (300, 0)])
def test_too_few_labels_or_no_share_keeps_nothing_apart(seconds, share):
    training, apart = split_labels([labelled(seconds, (0, seconds, 0))], share)
    assert (labelled_seconds(training), apart) == (seconds, [])


def test_a_share_that_leaves_too_little_to_train_on_is_refused():
    with pytest.raises(InputError, match="--hold-out"):
        split_labels([labelled(100, (0, 100, 0))], 0.9)


def test_training_draws_on_the_few_labelled_seconds_of_a_long_recording():
    pieces = around_labels([labelled(3600, (100, 130, 0), (3000, 3020, 1))])
    assert [each.recording.seconds for each in pieces] == [46, 36]
    assert labelled_seconds(pieces) == 50


def test_a_tuned_model_that_does_worse_on_the_labels_kept_apart_is_warned_of():
    samples, mask = steady_pulse(40, rate_hz=RATE_HZ), np.zeros(40 * RATE_HZ, np.int8)
    samples[1000:1200], mask[1000:1200] = np.random.default_rng(0).normal(0, 5, 200), 1
    first, useless = load_model("ppg-live"), load_model("ppg-live")
    useless.network.head.bias.detach().fill_(1000)
    apart = [LabelledRecording(Recording("synthetic", samples[None], RATE_HZ, ("PPG",)), mask)]
    with pytest.warns(SmolkWarning, match="ppg-live does better"):
        _add_comparisons({}, first, useless, SegmenterData(None, first.spec, apart))


def test_fine_tuning_takes_clean_labels_alone_and_reports_on_those_kept_apart(tmp_path, smolk):
    np.savetxt(tmp_path / "mine.csv", steady_pulse(100, rate_hz=RATE_HZ))
    (tmp_path / "labels.csv").write_text("start,end,label\n0,60,clean\n60,100,unlabelled\n")
    data = ("--data", tmp_path / "mine.csv", "--rate", RATE_HZ, "--labels", tmp_path / "labels.csv")
    result = smolk("train", "smolk-live", "--from", "ppg-live", *data, "--steps", 2, "--out", tmp_path / "m")
    assert "15 s of labels that were kept apart" in result.out
    assert "synthetic PPG" in result.out and "warning" not in result.err
    assert load_model(tmp_path / "m").calibrates_on_synthetic
