import dataclasses
import re
import shutil
import tracemalloc

import numpy as np
import pytest

from tests.tinyml_smolk.datasets import ecg_folders as folders
from tinyml_smolk.datasets.ecg import splits
from tinyml_smolk.datasets.ecg.layouts import is_ecg_folder, list_records
from tinyml_smolk.datasets.ecg.loading import load_ecg_set
from tinyml_smolk.datasets.ecg_labels import LEADS
from tinyml_smolk.datasets.labelled_ecg import load_labelled
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.models.classifier import CLASSIFIER_SPEC
from tinyml_smolk.models.ecgencode import MODEL_1_SPEC, MODEL_2_SPEC
from tinyml_smolk.signal.conditioning import condition

SINUS, FIBRILLATION, FLUTTER, BLOCK, T_WAVE = "426783006", "164889003", "164890007", "270492004", "164934002"
PTBXL_ROWS = [
    (7, "{'NORM': 100.0, 'SR': 0.0}", 3),
    (8, "{'LAO/LAE': 50.0, 'AFIB': 0.0}", 9),
    (9, "{'SR': 0.0, 'PRC(S)': 0.0}", 10),
]


def test_cinc_records_become_windows_without_the_noisy_class(tmp_path):
    found = load_ecg_set(folders.write_cinc(tmp_path), CLASSIFIER_SPEC)
    assert found.labels.tolist() == [0, 0, 1, 1, 2, 2]
    assert found.groups.tolist() == ["A00001", "A00001", "A00002", "A00002", "A00003", "A00003"]
    assert found.continues.tolist() == [True, False] * 3
    expected = condition(folders.ecg("AF", 20, 1, 300)[0], 300, CLASSIFIER_SPEC)
    np.testing.assert_allclose(found.windows.signals[2:4].ravel(), expected, atol=2e-3)


@pytest.mark.filterwarnings("ignore:No record")
def test_the_full_cinc_layout_has_subfolders_and_numbered_tables(tmp_path):
    (folders.write_cinc(tmp_path / "A00", "NA", 10) / "REFERENCE.csv").unlink()
    (tmp_path / "REFERENCE-v0.csv").write_text("A00/A00001,N\nA00/A00002,A\n")
    (tmp_path / "REFERENCE-v3.csv").write_text("A00/A00001,O\nA00/A00002,A\n")
    assert load_windows(tmp_path, CLASSIFIER_SPEC).labels.tolist() == [2, 1]


def test_chapmans_flutter_is_not_af_and_any_code_can_be_a_class(tmp_path):
    folders.write_chapman(tmp_path, [f"{SINUS},{T_WAVE}", f"{T_WAVE},{FIBRILLATION}", FLUTTER, f"{SINUS}, {BLOCK}"])
    assert load_windows(tmp_path, CLASSIFIER_SPEC).labels.tolist() == [0, 1, 2, 2]
    assert load_windows(tmp_path, MODEL_1_SPEC).labels.tolist() == [0, 1, 0, 0]
    for classes, labels in ((("normal", "1AVB"), [0, 1]), (("other", T_WAVE), [1, 1, 0, 0])):
        assert load_windows(tmp_path, dataclasses.replace(CLASSIFIER_SPEC, classes=classes)).labels.tolist() == labels


def test_lead_order_case_units_and_rate_do_not_matter(tmp_path):
    folders.write_record(tmp_path / "a", folders.ecg(), 500)
    backwards = [lead.swapcase() for lead in LEADS[::-1]]
    folders.write_record(tmp_path / "b", folders.ecg(rate_hz=1000)[::-1], 1000, backwards, gain="1/uV")
    windows = load_windows(tmp_path, MODEL_1_SPEC)
    assert windows.labels is None
    np.testing.assert_allclose(windows.signals[1], windows.signals[0], atol=0.01)
    np.testing.assert_allclose(load_windows(tmp_path, CLASSIFIER_SPEC).signals[1, 0], lead_one(), atol=0.01)


def lead_one():
    return condition(folders.ecg()[0], 500, CLASSIFIER_SPEC)


@pytest.mark.parametrize("rate_hz", [500, 100])
def test_ptbxl_keeps_its_folds_patients_and_statements(tmp_path, rate_hz):
    with pytest.warns(SmolkWarning, match="66 of 71 classes"):
        found = load_ecg_set(folders.write_ptbxl(tmp_path, PTBXL_ROWS, rate_hz), MODEL_2_SPEC)
    names = [set(np.array(MODEL_2_SPEC.classes)[flags > 0]) for flags in found.labels]
    assert names == [{"NORM", "SR"}, {"LAO/LAE", "AFIB"}, {"SR", "PRC(S)"}]
    assert [found.indices(split).tolist() for split in splits.SPLITS] == [[0], [1], [2]]
    assert found.groups.tolist() == ["patient 7", "patient 8", "patient 9"]
    assert found.windows.signals.shape == (3, 12, 5000)


def test_code15_exams_are_found_unpadded_and_grouped_by_patient(tmp_path):
    folders.write_code15(tmp_path, [(1, "normal_ecg", 10), (1, "AF", 7), (2, "SB", 10), (3, "AF", 0)])
    with pytest.warns(SmolkWarning, match="Skipped 1 bad record .* 103: its tracing is all zeros"):
        found = load_ecg_set(tmp_path, MODEL_1_SPEC)
    assert found.labels.tolist() == [0, 1, 0]
    assert found.positions[0] == found.positions[1] != found.positions[2]
    for row, seconds in enumerate((10, 7, 10)):
        expected = condition(folders.ecg(seconds=seconds, seed=row, rate_hz=400), 400, MODEL_1_SPEC)
        np.testing.assert_allclose(found.windows.signals[row, :, : 500 * seconds], expected, atol=1e-4)
    with pytest.warns(SmolkWarning):
        related = load_ecg_set(tmp_path, dataclasses.replace(CLASSIFIER_SPEC, classes=("other", "AF-related")))
    assert related.labels.tolist() == [1, 1, 0]


def test_a_damaged_code15_file_is_named(tmp_path):
    folders.write_code15(tmp_path, [(1, "AF", 10), (2, "SB", 10)])
    (tmp_path / "exams_part1.hdf5").write_bytes(b"half a download")
    with pytest.warns(SmolkWarning, match=r"exams_part1\.hdf5"):
        assert load_ecg_set(tmp_path, MODEL_1_SPEC).records.tolist() == ["100"]


def test_bad_records_are_named_counted_and_skipped(tmp_path):
    folders.write_cinc(tmp_path, "NAONNNXN", 10)
    (tmp_path / "A00004.dat").write_bytes(b"cut")
    (tmp_path / "A00005.hea").unlink()
    (tmp_path / "A00006.dat").write_bytes(bytes(6000))
    with (tmp_path / "REFERENCE.csv").open("a") as table:
        table.write("A00001,N\nA00008,A\n")
    with pytest.warns(SmolkWarning, match="Skipped 5 bad records"):
        found = load_ecg_set(tmp_path, CLASSIFIER_SPEC)
    assert sorted(found.skipped) == ["A00004", "A00005", "A00006", "A00007", "A00008"]
    assert found.labels.tolist() == [0, 1, 2]


def test_a_set_without_the_models_leads_is_one_error(tmp_path):
    with pytest.raises(InputError, match=r"no usable record.*lacks the channels"):
        load_windows(folders.write_cinc(tmp_path, "NA", 10), MODEL_1_SPEC)


def test_a_limit_reads_only_its_share(tmp_path):
    folders.write_cinc(tmp_path, "NNAAOO", 10)
    for unread in ("A00002", "A00004", "A00006"):
        (tmp_path / f"{unread}.dat").unlink()
    found = load_ecg_set(tmp_path, CLASSIFIER_SPEC, limit=3)
    assert (found.labels.tolist(), found.skipped) == ([0, 1, 2], {})


def test_windows_stay_out_of_memory(tmp_path):
    folders.write_code15(tmp_path, [(patient, "AF", 10) for patient in range(40)])
    tracemalloc.start()
    signals = load_windows(tmp_path, MODEL_1_SPEC).signals
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < signals.nbytes / 2


@pytest.mark.parametrize(
    "save_again",
    [
        lambda text: text.encode("utf-16"),
        lambda text: ("Labels, second export\r\n\r\n" + text + ",,,\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", ";").replace(".0;", ",0;").encode(),
        lambda text: (text + text).encode(),
        lambda text: re.sub(r"(?m)^(\w+),(.*)", r"\2,\1", text).encode(),
    ],
)
def test_tables_survive_a_spreadsheet(tmp_path, save_again):
    cinc = folders.write_cinc(tmp_path / "cinc", "NAO", 3) / "REFERENCE.csv"
    for table in (cinc, folders.write_ptbxl(tmp_path / "ptbxl", PTBXL_ROWS) / "ptbxl_database.csv"):
        expected = list_records(table.parent)
        table.write_bytes(save_again(table.read_text()))
        assert list_records(table.parent) == expected
        assert len(expected.records) == 3


def test_a_table_without_a_column_says_which(tmp_path):
    table = folders.write_ptbxl(tmp_path, PTBXL_ROWS[:1]) / "ptbxl_database.csv"
    table.write_text(table.read_text().replace("strat_fold", "fold"))
    with pytest.raises(InputError, match="has no column strat_fold"):
        list_records(tmp_path)


def test_one_unlabelled_record_is_a_recording_and_two_cannot_be_scored(tmp_path):
    folders.write_record(tmp_path / "a", folders.ecg(), 500)
    assert not is_ecg_folder(tmp_path)
    shutil.copy(tmp_path / "a.hea", tmp_path / "b.hea")
    with pytest.raises(InputError, match="has no labels"):
        load_labelled(tmp_path, MODEL_1_SPEC)


def test_a_recordings_options_are_refused_for_a_set(tmp_path):
    with pytest.raises(InputError, match="describe one recording"):
        load_labelled(folders.write_cinc(tmp_path, "NA", 3), CLASSIFIER_SPEC, invert=True)


def test_the_split_never_changes_and_has_its_shares():
    """The model cards' held-out records are those that this gives."""
    found = [splits.split_at(splits.position(f"A{number:05}")) for number in range(1, 5001)]
    assert "".join(split[1] for split in found[:20]) == "rrerrrrrrrrrrrrrrrrr"
    assert [found.count(split) / 5000 for split in splits.SPLITS] == pytest.approx([0.7, 0.1, 0.2], abs=0.02)


@pytest.mark.parametrize(
    ("name", "spec", "labels"),
    [
        ("cinc2017", CLASSIFIER_SPEC, {"A00001": 0, "A00004": 1, "A00008": 2}),
        ("chapman", MODEL_1_SPEC, {"JS00001": 1, "JS00002": 0}),
        ("ptb-xl", MODEL_1_SPEC, {"1": 0, "17": 1}),
    ],
)
def test_the_publishers_own_files(shared_data, name, spec, labels):
    found = load_ecg_set(shared_data / "ecg" / "originals" / name, spec)
    by_record = dict(zip(found.records, found.labels, strict=True))
    assert (len(by_record), found.skipped) == (10, {})
    assert labels.items() <= by_record.items()
    assert 0.3 < np.abs(found.windows.signals).max() < 10  # millivolts
