"""Labels for values, signals and a class for each sample: from columns, files and arrays. And their scores."""

import numpy as np
import pytest

from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.metrics.sample_classes import score_sample_classes
from tinyml_smolk.metrics.values import score_values
from tinyml_smolk.spec import SignalSpec

PRESSURE = SignalSpec("regression", 32, 64, classes=("sys", "dia"))
DENOISER = SignalSpec("signal", 32, 64, classes=("clean",), output_length=32)
WAVES = SignalSpec("delineation", 32, 64, classes=("P", "none", "T"))
TIME = np.arange(800) / 100


@pytest.fixture
def recording(tmp_path):
    lines = ["time,ppg,sys,dia,clean"]
    for row, time in enumerate(TIME):
        cuff = f"{120 + row // 200},{70 + row // 200}" if row % 200 == 100 and row < 600 else ","
        lines.append(f"{time:.2f},{np.sin(7 * time):.5f},{cuff},{np.sin(5 * time):.5f}")
    (tmp_path / "in.csv").write_text("\n".join(lines))
    return tmp_path / "in.csv"


def test_a_value_that_a_column_gives_now_and_then_labels_its_window(recording):
    assert load_windows(recording, PRESSURE, labels="sys,dia").labels.tolist() == [[120, 70], [121, 71], [122, 72]]
    with pytest.raises(InputError, match="a column for each of sys, dia"):
        load_windows(recording, PRESSURE, labels="sys")


@pytest.mark.parametrize(
    "text", ["0,2,120,70\n2,4,130,80\n2,4,140,90\n", "start;end;dia;sys\n0;2;70,0;120,0\n2;4;85,0;135,0\n"]
)
def test_a_file_of_spans_gives_values_by_name_or_in_order(recording, tmp_path, text):
    (tmp_path / "labels.csv").write_text(text)
    found = load_windows(recording, PRESSURE, column="ppg", labels=tmp_path / "labels.csv")
    assert found.labels.tolist() == [[120, 70], [135, 85]]


def test_a_spreadsheets_error_in_place_of_a_start_is_not_taken_for_a_comment(recording, tmp_path):
    (tmp_path / "labels.csv").write_text("start,end,sys,dia\n0,2,120,70\n#REF!,4,130,80\n4,6,125,75\n")
    with pytest.raises(InputError, match="Line 3"):
        load_windows(recording, PRESSURE, column="ppg", labels=tmp_path / "labels.csv")


@pytest.mark.parametrize("in_file", [False, True])
def test_a_target_signal_is_resampled_to_the_outputs_positions(recording, tmp_path, in_file):
    np.savetxt(tmp_path / "clean.txt", np.sin(5 * TIME))
    labels = load_windows(
        recording, DENOISER, column="ppg", labels=tmp_path / "clean.txt" if in_file else "clean"
    ).labels
    assert labels.shape == (4, 1, 32)
    np.testing.assert_allclose(labels.ravel()[8:-8], np.sin(5 * np.arange(128) / 16)[8:-8], atol=0.01)


def test_samples_outside_every_span_take_the_class_called_none(recording, tmp_path):
    (tmp_path / "labels.csv").write_text("start,end,class\n0.5,1.0,p\n1.5,2.0,T\n")
    labels = load_windows(recording, WAVES, column="ppg", labels=tmp_path / "labels.csv").labels
    assert labels[0].tolist() == [1] * 16 + [0] * 16 + [1] * 16 + [2] * 16


def test_an_array_of_labels_follows_its_windows_in_any_of_its_usual_shapes(tmp_path):
    codes = np.random.default_rng(0).integers(3, size=(9, 64))
    np.save(tmp_path / "x.npy", np.random.default_rng(1).normal(size=(9, 1, 64)))
    for stored in (codes, codes[:, None], np.eye(3)[codes], np.eye(3)[codes].swapaxes(1, 2)):
        np.save(tmp_path / "y.npy", stored)
        assert np.array_equal(
            load_windows(tmp_path / "x.npy", WAVES, labels=tmp_path / "y.npy", limit=3).labels, codes[::4]
        )
    for stored, said in ((codes[:8], r"shaped \(9, 64\)"), (codes + 1, "from 0 to 2"), (codes * np.nan, "NaN")):
        np.save(tmp_path / "y.npy", stored)
        with pytest.raises(InputError, match=said):
            load_windows(tmp_path / "x.npy", WAVES, labels=tmp_path / "y.npy")


def test_values_are_scored_one_by_one_beside_always_giving_the_mean():
    labels = np.array([[60, 1], [80, 1], [100, 1.0]])[:, None]
    scores = score_values(labels + np.array([[3, 0], [3, 0], [-6, 0]])[:, None], labels, ("a", "b"))
    expected = {"mae": 4, "rmse": 18**0.5, "bias": 0, "correlation": np.corrcoef([63, 83, 94], [60, 80, 100])[0, 1]}
    assert scores["by_value"]["a"] == pytest.approx(expected | {"mae_of_mean": 40 / 3})
    assert (scores["mae"], scores["by_value"]["b"]["correlation"]) == (2, None)


def test_a_class_that_neither_side_has_stays_out_of_the_mean_dice():
    scores = score_sample_classes(np.array([[0, 0, 0, 1]]), np.array([[0, 0, 1, 1]]), "abc")
    assert scores == {"dice": (0.8 + 2 / 3) / 2, "accuracy": 0.75, "dice_by_class": {"a": 0.8, "b": 2 / 3, "c": None}}
