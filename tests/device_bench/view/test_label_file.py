from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_bench.view.label_file import LabelFile, label_choices
from device_bench.view.series import Runs
from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.labels import from_file
from tinyml_smolk.spec import SignalSpec

RECORDING = Recording("synthetic", np.zeros((1, 2000)), 99.7, ("PPG",))
MASKS = SignalSpec("segmentation", 32, 256)
AWKWARD = ("=sum", 'a, "b"', "Ünï code")
SPECS = [MASKS, *(SignalSpec(task, 32, 256, classes=AWKWARD) for task in ("classification", "multilabel"))]
times = st.floats(-1, 22)


@pytest.mark.parametrize("spec", SPECS, ids=lambda spec: spec.task)
@given(strokes=st.lists(st.tuples(times, times, st.integers(0, 9)), min_size=1, max_size=6))
def test_what_is_drawn_is_what_train_and_eval_read(tmp_path_factory, spec, strokes):
    path, codes = tmp_path_factory.mktemp("labels") / "labels.csv", [*label_choices(spec), -1]
    labels = LabelFile(path, RECORDING, spec)
    labels.draw(0, 1, 1)
    for one, other, pick in strokes:
        labels.draw(min(one, other), max(one, other), codes[pick % len(codes)])
        np.testing.assert_array_equal(from_file(path, RECORDING, spec), labels.runs.samples())
    LabelFile(path, RECORDING, spec).draw(3, 4, -1)
    assert list(path.parent.iterdir()) == [path]


def test_the_rest_of_a_partly_labelled_recording_is_not_clean(tmp_path):
    LabelFile(tmp_path / "labels.csv", RECORDING, MASKS).draw(5, 10, 1)
    assert set(from_file(tmp_path / "labels.csv", RECORDING, MASKS)) == {-1, 1}


def test_starting_from_the_model_keeps_the_users_labels_and_leaves_no_signal_unlabelled(tmp_path):
    labels = LabelFile(tmp_path / "labels.csv", RECORDING, MASKS)
    labels.draw(0, 5, 1)
    labels.accept(0, 30, Runs(np.array([0, 1000, 2000]), np.array([0, -2]), RECORDING.rate_hz))
    assert labels.runs.codes.tolist() == [1, 0, -1]


def test_a_file_from_elsewhere_keeps_its_meaning_and_a_copy_keeps_its_bytes(tmp_path):
    path, original = tmp_path / "labels.csv", b"start,end\r\n# sneezed\r\n2,4\r\n"
    path.write_bytes(original)
    labels = LabelFile(path, RECORDING, MASKS)
    assert path.read_bytes() == original
    labels.draw(10, 12, 1)
    labels.draw(14, 16, 1)
    assert Runs.of(from_file(path, RECORDING, MASKS), 1).codes.tolist() == [0, 1, 0, 1, 0, 1, 0]
    assert [copy.read_bytes() for copy in tmp_path.glob("labels.*.csv")] == [original]


def test_two_pages_on_one_file_lose_none_of_each_others_labels(tmp_path):
    one, other = (LabelFile(tmp_path / "labels.csv", RECORDING, MASKS) for _ in range(2))
    one.draw(0, 2, 0)
    other.draw(2, 4, 1)
    one.undo()
    assert one.runs.codes.tolist() == [0, 1, -1]


def test_a_failed_save_leaves_the_file_and_the_page_as_they_were(tmp_path, monkeypatch):
    labels = LabelFile(tmp_path / "labels.csv", RECORDING, MASKS)
    labels.draw(0, 2, 1)
    saved = labels.path.read_bytes()

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "replace", full_disk)
    with pytest.raises(InputError, match="No space"):
        labels.draw(2, 4, 0)
    assert (labels.path.read_bytes(), labels.runs.codes.tolist(), len(labels.undoable)) == (saved, [1, -1], 1)
