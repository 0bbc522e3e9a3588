import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.models import checkpoints
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.signal.preparation import model_inputs

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


class LearnedFilters(nn.Module):
    """Has the attribute names of the notebooks' class; with `classes`, those of their classifier."""

    def __init__(self, classes=None, **settings):
        super().__init__()
        for group, length in enumerate((192, 96, 64), 1):
            self.add_module(f"conv{group}", nn.Conv1d(1, 3, length, **{"padding": 0 if classes else "same"} | settings))
            if not classes:
                self.register_parameter(f"w{group}", nn.Parameter(torch.randn(3)))
        if classes:
            self.linear = nn.Linear(9 + 321, classes)

    def forward(self, window, spectrum=None):
        responses = [self.get_submodule(f"conv{group}")(window) for group in (1, 2, 3)]
        if spectrum is None:
            return (torch.cat([self.w1, self.w2, self.w3]) @ torch.cat(responses, 1).relu()).sigmoid()
        means = [nn.functional.leaky_relu(each).mean(-1) for each in responses]
        return self.linear(torch.cat([*means, spectrum], 1)).softmax(-1)


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Save as a notebook does, with the class in `__main__`, where it is gone again by the time of loading."""

    def write(content, **options):
        with monkeypatch.context() as patch:
            patch.setattr(LearnedFilters, "__module__", "__main__")
            patch.setattr(sys.modules["__main__"], "LearnedFilters", LearnedFilters, raising=False)
            torch.save(content, tmp_path / "theirs.pt", **options)
        return tmp_path / "theirs.pt"

    torch.manual_seed(0)
    return write


def assert_same_outputs(model, theirs):
    windows = np.random.default_rng(0).normal(size=(2, 1, model.spec.window))
    expected = theirs(*map(torch.tensor, model_inputs(windows, model.spec))).detach()
    np.testing.assert_allclose(model.predict(windows), expected, atol=1e-5)


@pytest.mark.parametrize("form", ["module", "state dict", "wrapped", "old format"])
def test_segmenter_gives_the_same_probabilities(save, form):
    theirs = LearnedFilters()
    wrapped = {"epoch": 3, "state_dict": {f"module.{name}": value for name, value in theirs.state_dict().items()}}
    content = {"module": theirs, "wrapped": wrapped}.get(form, theirs.state_dict())
    model = load_model(save(content, _use_new_zipfile_serialization=form != "old format"))
    assert (model.spec.task, model.spec.smoothing) == ("segmentation", 151)
    assert_same_outputs(model, theirs)


@pytest.mark.parametrize(("whole", "classes"), [(True, ("normal", "AF", "other")), (False, ("class 0", "class 1"))])
def test_classifier_gives_the_same_probabilities(save, whole, classes):
    # The notebook counts its classes with NumPy, so a NumPy scalar ends up in the pickled module.
    theirs = LearnedFilters(np.int64(len(classes)))
    with pytest.warns(SmolkWarning, match="does not name its classes"):
        model = load_model(save(theirs if whole else theirs.state_dict()))
    assert model.spec.classes == classes
    assert_same_outputs(model, theirs)


class Toucher:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("zipped", [True, False])
def test_code_in_the_file_is_never_run(save, tmp_path, zipped):
    path = save({"w1": Toucher(tmp_path / "touched")}, _use_new_zipfile_serialization=zipped)
    with pytest.raises(InputError, match="will not be run" if zipped else "more than weights"):
        load_model(path)
    assert not (tmp_path / "touched").exists()


def test_other_networks_are_refused_not_misread(save):
    state = LearnedFilters().state_dict()
    cases = [
        (LearnedFilters(dilation=2), "conv1 has dilation"),
        (state | {"bias": torch.zeros(1)}, "also has bias"),
        (state | {"conv2.weight": torch.zeros(3, 1, 90)}, "conv2 is shaped"),
        (state | {"conv2.bias": torch.zeros(4)}, "is shaped"),
        (state | {"conv1.weight": torch.zeros(1).expand(10**8, 1, 192)}, "larger than the file"),
        (nn.Linear(2, 2).state_dict(), "has no conv1.weight"),
        (nn.Sequential(nn.ReLU()), "export it to ONNX"),
        ([1, 2], "holds a list"),
    ]
    for content, words in cases:
        with pytest.raises(InputError, match=words):
            load_model(save(content))


def test_cut_and_changed_files_are_refused(save):
    theirs = LearnedFilters()
    path = save(theirs)
    content = path.read_bytes()
    taps = theirs.conv1.weight.detach().numpy().tobytes()[:8]
    for damaged in (content[: len(content) // 2], content.replace(taps, bytes(8))):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="is damaged"):
            load_model(path)


def test_an_archive_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "MAX_CHECKPOINT_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "packed.pt", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("archive/data/0", bytes(2**21))
    with pytest.raises(InputError, match="unpacks to 2 MiB"):
        load_model(tmp_path / "packed.pt")
