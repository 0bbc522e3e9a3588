import numpy as np
import pytest

from tests.tinyml_smolk.datasets import ecg_folders as folders
from tinyml_smolk.datasets.ecg_labels import LEADS
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.inference.classifying import classify_recording
from tinyml_smolk.inference.evaluation import evaluate_classifier
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.tasks.class_scores import score_classes


def write_csv(path, leads, names):
    np.savetxt(path, np.transpose(leads), "%.4f", ",", header=",".join(names), comments="")
    return path


@pytest.mark.parametrize(("model", "sinus"), [("af-smolk", "normal"), ("af-ecgencode", "not AF")])
def test_windows_follow_a_change_of_rhythm_across_a_gap(smolk, tmp_path, model, sinus):
    leads = np.hstack([folders.ecg("normal", 10, 0, 250), np.full((12, 500), np.nan), folders.ecg("AF", 20, 0, 250)])
    path = write_csv(tmp_path / "ecg.csv", leads[::-1], [lead.lower() for lead in LEADS[::-1]])
    result = smolk("classify", model, path, "--rate", 250, "--json").json
    windows = result["windows"]
    assert [window["labels"] for window in windows] == [[sinus], ["AF"], ["AF"]]
    assert [window["start"] for window in windows] == [0, 12, 22]
    assert [window["end"] for window in windows] == pytest.approx([10, 22, 32], abs=0.01)
    assert result["probabilities"]["AF"] == pytest.approx(np.mean([w["probabilities"]["AF"] for w in windows]))


def test_a_short_recording_of_another_lead_is_classified_with_warnings(smolk, tmp_path):
    outcome = smolk(
        "classify", "af-smolk", write_csv(tmp_path / "a.csv", folders.ecg(seconds=6)[1], ["II"]), "--rate", 500
    )
    assert (outcome.code, "prediction" in outcome.out) == (0, True)
    assert "repeated to fill a window" in outcome.err
    assert "made for lead I, and is given lead II" in outcome.err


@pytest.mark.parametrize(
    ("model", "seconds", "gain", "message"),
    [
        ("ppg-medium", 10, 1, "is a segmenter"),
        ("af-ecgencode", 10, 1, "lacks the channels"),
        ("af-smolk", 1, 1, "lasts 1.00 s"),
        ("af-smolk", 10, 0, "flat"),
    ],
)
def test_what_cannot_be_classified_is_one_line(smolk, tmp_path, model, seconds, gain, message):
    path = write_csv(tmp_path / "a.csv", gain * folders.ecg(seconds=seconds)[0], ["I"])
    outcome = smolk("classify", model, path, "--rate", 500)
    assert outcome.code == 2
    assert message in outcome.err.splitlines()[-1]


def test_eval_scores_records_as_classify_does_and_warns_of_training_records(smolk, tmp_path):
    model, folder = load_model("af-smolk"), folders.write_cinc(tmp_path, "NAONAO")
    outcome = smolk("eval", "af-smolk", "--data", folder, "--bootstrap", 10, "--json")
    means = [classify_recording(model, header).probabilities.mean(0) for header in sorted(folder.glob("*.hea"))]
    expected = score_classes(np.array(means), np.arange(6) % 3, model.spec)
    assert expected.items() <= outcome.json["per_record"].items()
    windows = load_windows(folder, model.spec)
    assert outcome.json["auc"] == score_classes(model.predict(windows.signals), windows.labels, model.spec)["auc"]
    assert "trained or tuned on" in outcome.err
    held_out = smolk("eval", "af-smolk", "--data", folder, "--split", "test", "--bootstrap", 10)
    assert ("per record" in held_out.out, "warning" in held_out.err) == (True, False)


@pytest.mark.parametrize("model", ["af-smolk", "af-ecgencode"])
def test_bundled_models_find_af_in_the_publishers_ptbxl_records(shared_data, model):
    result = evaluate_classifier(model, shared_data / "ecg" / "originals" / "ptb-xl", bootstrap=0)
    assert result["auc"]["AF"] > 0.9
