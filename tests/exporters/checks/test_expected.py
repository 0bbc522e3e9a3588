"""`parity --expect` holds a bundle to the user's own outputs, in whichever form they are."""

import numpy as np
import pytest
from scipy import signal, special

import smolk as api
from tests.exporters.tiny_models import RATE, WINDOW, dense, logits, noise, pointwise, probabilities
from tinyml_smolk.errors import InputError, SmolkWarning

NAMES = ("walk", "run", "sit")
RAW = 3 * noise(60) + 5


def export(model, precision="float32", **options):
    options = {"rate_hz": RATE, "calibrate": RAW, "normalisation": "none"} | options
    return api.export(model, model.with_suffix(""), precision, **options)


@pytest.fixture(scope="module")
def classifier(tmp_path_factory):
    model = dense(tmp_path_factory.mktemp("expect") / "m.onnx")
    return export(model, classes=NAMES, normalisation="fixed", mean=5, std=3)


OWN = probabilities(noise(60))
FORMS = [
    ("probabilities", OWN),
    ("probabilities", OWN[:, None].round(2)),
    ("logits", logits(noise(60))),
    ("class indices", OWN.argmax(1)),
    ("class indices", OWN.argmax(1)[:, None].astype(float)),
    ("class names", np.array(NAMES)[OWN.argmax(1)]),
    ("one-hot classes", np.eye(3)[OWN.argmax(1)]),
    ("8-bit probabilities", (np.rint(OWN * 256) - 128).clip(-128, 127).astype(np.int8)),
]


@pytest.mark.parametrize(("form", "rows"), FORMS)
def test_each_form_passes_in_its_own_order_only(classifier, form, rows):
    result = api.parity(classifier, RAW, expect=rows, windows=25)
    assert (result["failures"], result["expected"]["form"], result["windows"]) == ([], form, 25)
    assert api.parity(classifier, RAW, expect=np.roll(rows, 1, 0))["expected"]["cause"] == "signal path"


def test_a_wrong_scaling_exits_with_1_and_names_the_flag(smolk, tmp_path):
    bundle = export(dense(tmp_path / "m.onnx"), normalisation="zscore")
    np.save(tmp_path / "raw.npy", noise(60) + 1)
    np.save(tmp_path / "out.npy", probabilities(noise(60) + 1))
    assert smolk("parity", bundle.path, "--data", tmp_path / "raw.npy").code == 0
    done = smolk("parity", bundle.path, "--data", tmp_path / "raw.npy", "--expect", tmp_path / "out.npy")
    assert done.code == 1
    assert "--normalisation none the float model matches" in " ".join(done.err.split())
    assert "because of the signal path" in " ".join(done.out.split())


def test_clipping_in_int8_is_blamed_on_the_conversion(tmp_path):
    bundle = export(dense(tmp_path / "m.onnx"), "int8", calibrate=noise(60, seed=2) / 20)
    with pytest.warns(SmolkWarning, match="outside the range"):
        result = api.parity(bundle, noise(60), expect=OWN)
    assert (result["expected"]["cause"], result["expected"]["float_model"]["faults"]) == ("conversion", [])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (OWN[:-1], "59 rows"),
        (OWN[:, :2], r"shaped \(2,\)"),
        (OWN.argmax(1) + 1, "from 0 to 2"),
        (np.array(["fly"] * 60), "'fly'"),
        (OWN * np.nan, "NaN"),
        ("nowhere.npy", "cannot be read"),
    ],
)
def test_rows_that_do_not_fit_are_refused(classifier, rows, message):
    with pytest.raises(InputError, match=message):
        api.parity(classifier, RAW, expect=rows, windows=10)


def test_a_recording_is_cut_side_by_side(classifier, tmp_path):
    np.savetxt(tmp_path / "raw.csv", np.r_[RAW.ravel(), RAW[0, 0, :20]])
    result = api.parity(classifier, tmp_path / "raw.csv", expect=OWN, rate_hz=RATE)
    assert (result["failures"], result["windows"]) == ([], 60)


def test_raw_windows_go_through_the_filter(tmp_path):
    bundle = export(dense(tmp_path / "m.onnx", "Identity"), task="regression", band_hz=(1, 8))
    filtered = signal.sosfilt(signal.butter(2, (1, 8), "bandpass", fs=RATE, output="sos"), RAW - RAW[..., :1])
    assert api.parity(bundle, RAW, expect=logits(filtered))["failures"] == []
    assert api.parity(bundle, filtered, expect=logits(filtered), filtered=True)["failures"] == []
    assert api.parity(bundle, RAW, expect=logits(RAW))["expected"]["cause"] == "signal path"


def test_raw_windows_are_resampled(tmp_path):
    bundle = export(dense(tmp_path / "m.onnx", "Identity"), task="regression")
    waves = np.cos(np.arange(2 * WINDOW) / 40 + np.arange(20)[:, None, None])
    assert api.parity(bundle, waves, expect=logits(waves[..., ::2]), rate_hz=2 * RATE)["failures"] == []


def test_a_mask_that_marks_nothing_fails_against_sparse_peaks(tmp_path):
    peaks = noise(60)[:, 0] > 2.5
    found, blind = (export(pointwise(tmp_path / f"m{n}.onnx", [8], [-n])) for n in (20, 80))
    assert api.parity(found, noise(60), expect=peaks)["failures"] == []
    assert api.parity(found, noise(60), expect=special.expit(8 * noise(60) - 20))["failures"] == []
    result = api.parity(blind, noise(60), expect=peaks)
    assert result["expected"]["agreement"] > 0.99
    assert "DICE of 'marked' against your outputs is 0.00" in result["failures"][0]


def test_classes_along_time_may_come_first_or_last(tmp_path):
    bundle = export(pointwise(tmp_path / "m.onnx", [4, 0, -4], [0, 2, 0], "Softmax"))
    own = special.softmax(noise(60) * [[4], [0], [-4]] + [[0], [2], [0]], 1)
    for rows in (own, own.swapaxes(1, 2), own.argmax(1)):
        assert api.parity(bundle, noise(60), expect=rows)["failures"] == []


@pytest.mark.parametrize(("end", "task"), [("Sigmoid", "multilabel"), ("Identity", "regression")])
def test_an_index_stands_for_the_largest_output_of_any_row(tmp_path, end, task):
    bundle = export(dense(tmp_path / "m.onnx", end), task=task)
    assert api.parity(bundle, noise(60), expect=OWN.argmax(1))["failures"] == []
    assert api.parity(bundle, noise(60), expect=OWN.argmin(1))["expected"]["cause"] == "signal path"


def test_a_model_that_hardly_moves_cannot_pass_by_being_near(tmp_path):
    bundle = export(dense(tmp_path / "m.onnx"), "int8")
    steady = RAW[:1] + noise(60) / 1000
    own = probabilities(steady) * 0.93 + 0.07 * probabilities(noise(60))
    assert "yours vary by only" in api.parity(bundle, steady, expect=own)["expected"]["faults"][0]
