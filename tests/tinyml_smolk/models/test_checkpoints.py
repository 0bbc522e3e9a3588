import json

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given, strategies

from tests.tinyml_smolk.segmenters import assert_refused, random_segmenter
from tinyml_smolk.errors import InputError
from tinyml_smolk.models import checkpoints
from tinyml_smolk.models.checkpoints import load_model, save_model


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    model = random_segmenter((2, 0, 1))
    model.provenance = {"seed": 3}
    path = tmp_path_factory.mktemp("checkpoint") / "mine.safetensors"
    save_model(model, path)
    return model, path


def test_round_trip_keeps_outputs_record_history_and_bytes(saved, tmp_path):
    model, path = saved
    loaded = load_model(path)
    windows = np.random.default_rng(0).normal(size=(1, 1, 1920))
    np.testing.assert_array_equal(loaded.predict(windows), model.predict(windows))
    assert (loaded.spec, loaded.name, loaded.provenance) == (model.spec, "mine", {"seed": 3})
    save_model(loaded, tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()


@given(share=strategies.floats(0, 0.999), truncate=strategies.booleans())
def test_any_cut_or_changed_byte_is_refused(saved, share, truncate):
    content = bytearray(saved[1].read_bytes())
    place = int(share * len(content))
    content[place] ^= 0x01
    damaged = saved[1].with_name("damaged")
    damaged.write_bytes(content[:place] if truncate else content)
    with pytest.raises(InputError):
        load_model(damaged)


def rewritten(saved, path, tensors=None, **changes):
    stored, header = checkpoints.read_tensors(saved[1], checkpoints.METADATA_KEY)
    checkpoints.write_tensors(path, stored | (tensors or {}), header | changes, checkpoints.METADATA_KEY)
    return path


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"config": {"counts": [10**9, 0, 1]}}, "not those of a smolk-segmenter"),
        ({"config": {"depth": 2}}, "not a whole checkpoint"),
        ({"architecture": "os.system"}, "is unknown"),
        ({"spec": {"version": 1}}, "signal record"),
        ({"tensors": {"weights": torch.full((3,), torch.nan)}}, "not finite"),
    ],
)
def test_each_fault_is_one_line_and_exit_2(saved, tmp_path, smolk, changes, words):
    assert_refused(smolk("eval", rewritten(saved, tmp_path / "bad", **changes), "--data", "synthetic"), words)


def test_other_files_are_named_for_what_they_are(tmp_path):
    safetensors.torch.save_file({"x": torch.zeros(1)}, tmp_path / "foreign")
    (tmp_path / "notes").write_text(json.dumps({"a": 1}))
    (tmp_path / "model.onnx").touch()
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(checkpoints.MAX_CHECKPOINT_BYTES + 2**20)
    expected = {
        "foreign": "not a checkpoint of ours",
        "notes": "not a whole checkpoint",
        "model.onnx": "needs PyTorch weights",
        "huge": "257 MiB, over the limit",
        "absent": "ppg-medium",
        ".": "is a folder",
        "x" * 5000: "Cannot read",
    }
    for name, words in expected.items():
        with pytest.raises(InputError, match=words):
            load_model(tmp_path / name)
