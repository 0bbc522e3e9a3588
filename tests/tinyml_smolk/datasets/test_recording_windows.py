import dataclasses

import numpy as np
import pytest

from tests.tinyml_smolk.recordings.samples import pulse, write
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.datasets.recording_windows import read_with_codes
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings.stretches import continued
from tinyml_smolk.spec import SignalSpec

MASKS = SignalSpec("segmentation", 50, 500, band_hz=(0.9, 5))
CLASSES = dataclasses.replace(MASKS, task="classification", classes=("normal", "AF"))
ARTIFACT = (np.arange(2000) >= 1200) & (np.arange(2000) < 1500)
EXPECTED = ARTIFACT[::2].reshape(2, 500)


def labelled(folder, labels=None, values=None):
    values = pulse(20) if values is None else values
    labels = [""] * len(values) if labels is None else labels
    return write(folder, ["time,x,Truth", *(f"{i / 100},{v:.4f},{labels[i]}" for i, v in enumerate(values))])


@pytest.mark.parametrize("words", [("0", "1"), ("0.0", "1.0"), ("Clean", "ARTEFACT"), ("False", "True"), ("", "x")])
def test_a_label_column(tmp_path, words):
    windows = load_windows(labelled(tmp_path, np.take(words, ARTIFACT * 1)), MASKS, labels="truth")
    assert windows.signals.shape == (2, 1, 500)
    np.testing.assert_array_equal(windows.labels, EXPECTED)


@pytest.mark.parametrize(
    "lines",
    [
        ["start,end", "12,15"],
        ["12,13.5", "13.5,15"],
        ["12,15"],
        ["Subject,7", "", "start,end", "s,s", "12,15"],
        ["12,13", "# got up", "13,14", "14,14.5", "14.5,15"],
        ["start,end,artifact", "0,12,0", "12,15,1"],
        ["End;Start", "15,0;12,0"],
        ["12.0\t15.0\tartifact", "15.0\t18.0\tclean"],
        ["onset (ms),duration (ms)", "12000,3000"],
        ["start_s,end_s,label", "0.0,12.0,clean", "12.0,15.0,artifact", "15.0,15.1,no signal"],
    ],
)
def test_a_label_file(tmp_path, lines):
    windows = load_windows(labelled(tmp_path), MASKS, labels=write(tmp_path, lines, "labels.csv"))
    np.testing.assert_array_equal(windows.labels, EXPECTED)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["start,end", "1200,1500"], "the recording from 0 to 20 s"),
        (["start,end", "15,12"], "start, then end"),
        (["start,end", "1,2", "3,4", "5,6", "7,soon"], "Line 5"),
        (["start,end,label", "1,2,sneeze"], "'sneeze'"),
        (["start,end,label", "1,2,clean"], "marks no artifact"),
        (["start,end", "0:01,0:02"], "two columns of seconds"),
        (["start,end", "#VALUE!,9.5", "11,12", "13,14", "15,16"], "Line 2 .* '#VALUE!'"),
        (["start,end", "#WERT!,#WERT!", "11,12", "13,14", "15,16"], "Line 2 .* '#WERT!'"),
        (["start,end", "5.5 s,9.5 s", "11,12", "13,14", "15,16"], "Line 2 .* '5.5 s'"),
        (["start,end", "soon,later", "11,12", "13,14", "15,16"], "Line 2 .* 'soon'"),
        (["5.5 s,9.5 s", "11,12", "13,14", "15,16"], "Line 1 .* '5.5 s'"),
        (["n/a,9.5", "11,12", "13,14", "15,16"], "Line 1 .* 'n/a'"),
        ([], "is empty"),
        (["Could not export"], "no start,end rows"),
    ],
)
def test_bad_label_files(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        load_windows(labelled(tmp_path), MASKS, labels=write(tmp_path, lines, "labels.csv"))


def test_an_unlabelled_span_is_not_clean_and_yields_to_other_spans(tmp_path):
    labels = write(tmp_path, ["start,end,label", "10,12,clean", "12,15,artifact", "0,18,unlabelled"], "labels.csv")
    codes = read_with_codes(labelled(tmp_path), MASKS, labels=labels)[1]
    np.testing.assert_array_equal(codes, np.repeat([-1, 0, 1, -1, 0], [1000, 200, 300, 300, 200]))


def test_a_file_may_call_the_whole_recording_clean(tmp_path):
    labels = write(tmp_path, ["start,end,label", "0,20,clean"], "labels.csv")
    assert not load_windows(labelled(tmp_path), MASKS, labels=labels).labels.any()


def test_a_first_span_of_0_1_is_not_a_header_and_an_unread_column_is_warned_of(tmp_path):
    path = labelled(tmp_path)
    assert load_windows(path, MASKS, labels=write(tmp_path, ["0,1", "5,6"], "labels.csv")).labels.sum() == 100
    with pytest.warns(SmolkWarning, match="call it label"):
        load_windows(path, MASKS, labels=write(tmp_path, ["start,end,state", "5,6,clean"], "labels.csv"))


def test_a_header_alone_marks_nothing_with_a_warning(tmp_path):
    with pytest.warns(SmolkWarning, match="lists no spans"):
        windows = load_windows(labelled(tmp_path), MASKS, labels=write(tmp_path, ["start,end"], "labels.csv"))
    assert not windows.labels.any()


def test_class_labels_and_unlabelled_windows(tmp_path):
    path = labelled(tmp_path, values=pulse(40))
    spans = write(tmp_path, ["start,end,class", "0,15,af", "15,30,normal"], "labels.csv")
    assert load_windows(path, CLASSES, labels=spans).labels.tolist() == [1, 0]
    spans = write(tmp_path, ["start,end,class", "0,20,af", "10,30,normal", "30,40,none"], "labels.csv")
    flags = load_windows(path, dataclasses.replace(CLASSES, task="multilabel"), labels=spans).labels
    assert flags.tolist() == [[0, 1], [1, 1], [1, 0], [0, 0]]


def test_labels_stay_aligned_across_a_gap(tmp_path):
    values = pulse(24)
    values[1000:1400] = np.nan
    windows = load_windows(labelled(tmp_path, values=values), MASKS, labels=write(tmp_path, ["16,19"], "labels.csv"))
    np.testing.assert_array_equal(windows.labels, EXPECTED)


@pytest.mark.parametrize(("seconds", "count"), [(4, 1), (21, 2), (25, 3)])
def test_short_recordings_and_the_last_partial_window(tmp_path, seconds, count):
    assert len(load_windows(labelled(tmp_path, values=pulse(seconds)), MASKS)) == count


def test_a_short_signal_continues_in_step_with_its_beats():
    whole = pulse(10, 50)
    filled = whole[continued(whole[None, :230], MASKS)]
    np.testing.assert_array_equal(filled[:230], whole[:230])
    assert abs(np.diff(filled)).max() < 1.5 * abs(np.diff(whole)).max()
    assert filled.std() == pytest.approx(whole.std(), rel=0.02)
