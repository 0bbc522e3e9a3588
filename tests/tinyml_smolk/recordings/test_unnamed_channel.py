"""A channel that nobody named is not known to be PPG."""

import warnings

import numpy as np
import pytest

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.hardware.sensors import PRESUMED_PPG, UNNAMED
from tinyml_smolk.recordings import read_recording


@pytest.fixture
def read(tmp_path):
    def column_taken(header, channel, **options):
        values = np.sin(np.arange(200)[:, None] / 9 + np.arange(header.count(",") + 1))
        np.savetxt(tmp_path / "r.csv", values, delimiter=",", header=header, comments="")
        return read_recording(tmp_path / "r.csv", rate_hz=50, channels=[channel], **options).channels[0]

    return column_taken


@pytest.mark.parametrize("other", ["ecg", "EMG (mV)", "II", "resp"])
def test_a_fast_model_asks_between_waveforms_and_a_slow_one_warns(read, other):
    with pytest.raises(InputError, match=r"--column: 1 \(.*\), 2 \(ppg\)"):
        read(f"{other},ppg", UNNAMED)
    assert read(f"{other},ppg", UNNAMED, column=1) == other
    with pytest.warns(SmolkWarning, match=r"Column 2 \(ppg\) is taken"):
        assert read(f"{other},ppg", PRESUMED_PPG) == "ppg"


@pytest.mark.parametrize("channel", [UNNAMED, PRESUMED_PPG])
@pytest.mark.parametrize(("header", "taken"), [("ecg", "ecg"), ("red,ir", "ir"), ("acc_x,ppg,label", "ppg")])
def test_the_only_plausible_column_is_taken_without_a_warning(read, channel, header, taken):
    with warnings.catch_warnings(action="error"):
        assert read(header, channel) == taken


def test_a_named_channel_is_held_to_its_name(read):
    with warnings.catch_warnings(action="error"):
        assert read("ecg,ppg", "PPG") == "ppg"
    with pytest.warns(SmolkWarning, match="looks like ECG, not PPG"):
        read("ecg", "PPG")
