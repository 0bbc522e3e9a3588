import dataclasses

import numpy as np
import pytest
from scipy import signal

from tinyml_smolk.datasets.synthetic.ecg import RATE_HZ, synthetic_ecg, synthetic_ecg_record
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.classifier import CLASSIFIER_SPEC
from tinyml_smolk.models.ecgencode import MODEL_1_SPEC, MODEL_2_SPEC


def test_a_window_depends_only_on_its_seed_and_number():
    few, more = (synthetic_ecg(CLASSIFIER_SPEC, count, 3).signals for count in (2, 4))
    assert np.array_equal(few, more[:2])
    assert not np.array_equal(few, synthetic_ecg(CLASSIFIER_SPEC, 2, 4).signals)


def test_labels_suit_each_kind_of_model():
    assert synthetic_ecg(CLASSIFIER_SPEC, 4, 0).labels.tolist() == [0, 1, 2, 0]
    assert synthetic_ecg(MODEL_1_SPEC, 3, 0).labels.tolist() == [0, 1, 0]
    windows = synthetic_ecg(MODEL_2_SPEC, 3, 0)
    assert (windows.signals.shape, windows.synthetic) == ((3, 12, 5000), True)
    assert windows.labels[:, MODEL_2_SPEC.classes.index("AFIB")].tolist() == [0, 1, 0]
    assert synthetic_ecg(dataclasses.replace(CLASSIFIER_SPEC, classes=("cat", "dog")), 3, 0).labels is None


def test_limb_leads_obey_einthoven_and_goldberger():
    one, two, three, avr, avl, avf = synthetic_ecg_record("other", 4)[:6]
    np.testing.assert_allclose([one + three - two, avr + avl + avf, avr + (one + two) / 2], 0, atol=1e-9)


def irregularity(rhythm, seed):
    slope = np.linalg.norm(np.diff(synthetic_ecg_record(rhythm, 20, seed)), axis=0)
    slope = np.convolve(slope, np.hanning(20), "same")
    intervals = np.diff(signal.find_peaks(slope, prominence=np.ptp(slope) / 3, distance=0.25 * RATE_HZ)[0])
    return np.median(np.abs(np.diff(intervals))) / np.median(intervals)


def test_af_is_irregular_and_sinus_rhythm_is_not():
    assert max(irregularity("normal", seed) for seed in range(6)) < min(irregularity("AF", seed) for seed in range(6))


def test_an_unknown_rhythm_is_refused():
    with pytest.raises(InputError, match="normal, AF, other"):
        synthetic_ecg_record("flutter", 10)
