import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.tinyml_smolk.runs import CADENCE_BPM, run, true_bpm
from tinyml_smolk.models.motion import MOTION_SPEC
from tinyml_smolk.signal.conditioning import condition
from tinyml_smolk.signal.motion_spectra import (
    BIN_BPM,
    BINS,
    FIRST_BIN,
    ROWS,
    motion_rhythms,
    motion_spectra,
    windows_each_second,
)

BIN_RATES = BIN_BPM * (FIRST_BIN + np.arange(BINS))
WINDOWS = windows_each_second(condition(run(30), 50, MOTION_SPEC), 0)


def test_cleaning_uncovers_a_pulse_that_the_steps_hide():
    rows = dict(zip(ROWS, motion_spectra(WINDOWS)[-1], strict=True))
    assert BIN_RATES[rows["pulse"].argmax()] == pytest.approx(CADENCE_BPM, abs=BIN_BPM)
    assert BIN_RATES[rows["cleaned"].argmax()] == pytest.approx(true_bpm(26), abs=BIN_BPM)
    assert rows["cleaned"][rows["pulse"].argmax()] < 0.2


def test_the_rhythms_are_the_cadence_and_the_swing_of_the_arm():
    marked = BIN_RATES[motion_rhythms(motion_spectra(WINDOWS))[-1]]
    distances = np.abs(marked[:, None] - [CADENCE_BPM, CADENCE_BPM / 2])
    assert distances.min(1).max() < 8
    assert distances.min(0).max() < BIN_BPM


@pytest.mark.parametrize("gain", [-1, 1e-6, 1e5])
def test_neither_the_pulses_gain_nor_the_turn_of_the_axes_matters(gain):
    turned = Rotation.from_rotvec([0.3, -2, 1]).as_matrix() @ WINDOWS[:, 1:]
    changed = motion_spectra(np.concatenate([gain * WINDOWS[:, :1], turned], 1))
    np.testing.assert_allclose(changed, motion_spectra(WINDOWS), atol=2e-3)


def test_silence_gives_empty_rows():
    assert not motion_spectra(np.zeros((1, 4, 256)))[0, :-1].any()


def test_a_window_ends_each_second_from_the_first_span_on():
    signal = np.tile(np.arange(1.0, 200), (4, 1))
    assert windows_each_second(signal, 5)[:, 0, -1].tolist() == [133, 149, 165, 181, 197]
    assert not len(windows_each_second(signal[:, :127], 0))
