import pytest

from tinyml_smolk import SignalSpec, SmolkError

# As released. Later versions must still read this text.
VERSION_1 = (
    '{"version": 1, "task": "segmentation", "rate_hz": 64.0, "window": 1920, "channels": ["PPG"], '
    '"band_hz": [0.9, 5.0], "filter_order": 2, "normalisation": "zscore", "spectrum": false, "smoothing": 151, '
    '"classes": [], "thresholds": []}'
)


def test_version_1_opens():
    spec = SignalSpec.from_json(VERSION_1)
    assert spec == SignalSpec("segmentation", 64, 1920, band_hz=(0.9, 5), smoothing=151)
    assert SignalSpec.from_json(spec.to_json()) == spec


def test_version_1_is_written_back_to_the_letter_so_that_model_hashes_hold():
    spec = SignalSpec.from_json(VERSION_1)
    assert not spec.settling
    assert spec.to_json() == VERSION_1


@pytest.mark.parametrize("new", [{"settling": True}, {"normalisation": "running", "channels": ("I", "II")}])
def test_new_values_make_version_2(new):
    spec = SignalSpec("segmentation", 32, 256, **new)
    assert spec.to_dict()["version"] == 2
    assert SignalSpec.from_json(spec.to_json()) == spec


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"version": 1', '"version": 4', "Upgrade"),
        ("64.0", "NaN", "positive rate"),
        ("64.0", '"64"', "damaged"),
        ("5.0]", "40]", "half the rate"),
        ("151", "150", "odd number"),
        ("segmentation", "ranking", "unknown"),
        ('"thresholds": []}', '"thresholds": [0.5, 0.5]}', "thresholds"),
        ("}", "", "damaged"),
    ],
)
def test_a_bad_record_is_named(old, new, said):
    with pytest.raises(SmolkError, match=said):
        SignalSpec.from_json(VERSION_1.replace(old, new))
