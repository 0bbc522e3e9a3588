import numpy as np
import pytest

from tests.tinyml_smolk.segmenters import assert_refused, collection
from tinyml_smolk.datasets.labelled_ppg import load_recordings
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.metrics.segmentation import score_masks
from tinyml_smolk.models.segmenter import PPG_SPEC


def saved(path, **arrays):
    np.savez(path, names=["a"], rate_hz=50, **{f"a/{key}": values for key, values in arrays.items()})
    return path


@pytest.mark.parametrize("model", ["ppg-live", "ppg-small"])
def test_eval_scores_what_segment_marks(tmp_path, smolk, model):
    path = collection(tmp_path / "set.npz", "ab")
    recordings = load_recordings(path, PPG_SPEC)
    flagged = np.concatenate([segment_recording(model, each.recording).verdicts > 0 for each in recordings])
    masks = np.concatenate([each.mask for each in recordings])
    expected = {"recordings": 2, **score_masks(flagged[masks >= 0], masks[masks >= 0])}
    assert smolk("eval", model, "--data", path, "--json").json.items() >= expected.items()


def test_a_collection_gives_only_windows_that_are_labelled_throughout(tmp_path):
    windows = load_windows(collection(tmp_path / "set.npz", "ab"), PPG_SPEC)
    assert (windows.groups.tolist(), set(np.unique(windows.labels))) == (["a", "b"], {0, 1})


def test_lost_samples_and_uneven_stamps_are_understood(tmp_path):
    (lost,) = load_recordings(saved(tmp_path / "lost.npz", ppg=np.int16([1, -32768, 3])), PPG_SPEC)
    assert lost.recording.missing().tolist() == [False, True, False]
    (even,) = load_recordings(saved(tmp_path / "uneven.npz", ppg=[0, 10, 70], time_ms=[0, 10, 70]), PPG_SPEC)
    np.testing.assert_allclose(even.recording.samples, [[0, 20, 40, 60]])


@pytest.mark.parametrize(
    "arrays",
    [{"red": [1, 2]}, {"ppg": [[1, 2]]}, {"ppg": [1, 2], "mask": [0]}, {"ppg": [1, 2], "mask": [0, 2]}],
)
def test_a_broken_collection_is_refused(tmp_path, arrays):
    with pytest.raises(InputError, match="not a whole collection"):
        load_recordings(saved(tmp_path / "set.npz", **arrays), PPG_SPEC)


def test_scoring_needs_masks_and_known_names(tmp_path, smolk):
    path = collection(tmp_path / "set.npz", "a", labelled=False)
    assert_refused(smolk("eval", "ppg-small", "--data", path), "no labels")
    assert_refused(smolk("eval", "ppg-small", "--data", path, "--only", "b"), "No recording is called b")
    assert_refused(smolk("eval", "ppg-small", "--data", "synthetic", "--only", "a"), "--only")
