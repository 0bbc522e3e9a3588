"""Synthetic calibration is a default only where the checkpoint states that it will do."""

import dataclasses
import shutil

import pytest

from exporters.frontends.source import open_source
from exporters.quantise.calibration import calibration_windows
from tinyml_smolk.bundled import BUNDLED_NAMES, bundled_path
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.checkpoints import load_model


@pytest.mark.parametrize("name", BUNDLED_NAMES)
def test_each_bundled_checkpoint_states_it(name):
    assert load_model(name).calibrates_on_synthetic


def test_the_default_follows_the_checkpoint_and_not_its_name(tmp_path):
    source = open_source(shutil.copy(bundled_path("ppg-small"), tmp_path / "renamed"), {})
    assert calibration_windows(source, None, True, {}).synthetic
    silent = dataclasses.replace(source.checkpoint, name="ppg-small", provenance={})
    with pytest.raises(InputError, match="need calibration data"):
        calibration_windows(dataclasses.replace(source, checkpoint=silent), None, True, {})
