import numpy as np
import pytest

from device_bench.demo import model_and_windows
from tinyml_smolk.errors import InputError


@pytest.mark.parametrize(("length", "model"), [(256, "ppg-live"), (1920, "ppg-medium")])
def test_an_array_of_windows_gets_the_model_that_it_was_cut_for(tmp_path, length, model):
    np.save(tmp_path / "windows.npy", np.random.default_rng(0).normal(size=(3, length)))
    chosen, windows = model_and_windows(tmp_path / "windows.npy")
    assert (chosen, windows.signals.shape) == (model, (3, 1, length))


def test_data_that_suits_neither_model_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv"):
        model_and_windows(tmp_path / "absent.csv")
