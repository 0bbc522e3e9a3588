import dataclasses

import numpy as np
import pytest

from tests.tinyml_smolk.pulses import EXTRA_BEATS, RUNNING, ZSCORE, Threshold, pulse_at, segmented, steady_pulse, times
from tests.tinyml_smolk.recordings.samples import write


@pytest.mark.parametrize("spec", [RUNNING, ZSCORE])
@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize("bpm", [30, 37, 72, 150, 220])
def test_the_rate_is_right_every_second_from_the_tenth(bpm, polarity, spec):
    seconds, rates = segmented(polarity * steady_pulse(40, bpm), Threshold(spec)).heart_rate.T
    assert seconds[0] <= 10
    assert seconds.tolist() == list(range(int(seconds[0]), 41))
    np.testing.assert_allclose(rates, bpm, atol=0.7)


@pytest.mark.parametrize("polarity", [1, -1])
def test_an_irregular_rhythm_counts_every_beat(polarity):
    peaks = np.cumsum(np.random.default_rng(0).uniform(0.45, 1.1, 90))
    result = segmented(polarity * pulse_at(peaks, 60, 125), rate_hz=125)
    np.testing.assert_allclose(result.beats, peaks[peaks < 59.8], atol=0.06)
    assert len(result.heart_rate) > 50
    spans = ((result.beats >= second - 8) & (result.beats < second) for second in result.heart_rate[:, 0])
    errors = result.heart_rate[:, 1] - [60 / np.diff(result.beats[span]).mean() for span in spans]
    assert np.mean(np.abs(errors) < 0.01) > 0.9


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize("bpm", [55, 72, 96])
@pytest.mark.parametrize("fault", EXTRA_BEATS)
def test_what_passes_for_extra_beats_gives_no_wrong_rate(fault, bpm, polarity):
    rates = segmented(polarity * EXTRA_BEATS[fault](60, bpm)).heart_rate[:, 1]
    assert len(rates) >= 5
    np.testing.assert_allclose(rates, bpm, atol=6)


def test_a_missed_beat_does_not_lower_a_regular_rate():
    rates = segmented(pulse_at(np.delete(np.arange(0.1, 42, 0.75), 25), 40)).heart_rate
    assert len(rates) > 33
    np.testing.assert_allclose(rates[:, 1], 80, atol=0.5)


def test_artifact_gives_no_beats_and_then_no_rate():
    time = times(60)
    motion = (time > 20) & (time < 26)
    values = steady_pulse(60) + motion * 40 * np.sin(17 * time)
    result = segmented(values, Threshold(RUNNING, 4))
    assert not np.any((result.beats > 20.2) & (result.beats < 25.8))
    assert not {26, 27, 28} & set(result.heart_rate[:, 0])
    np.testing.assert_allclose(result.heart_rate[:, 1], 70, atol=1)


def test_rates_fall_on_whole_seconds_of_the_recording_after_a_gap():
    values = np.r_[steady_pulse(20, 60), np.full(337, np.nan), steady_pulse(20, 100)]
    seconds, rates = segmented(values).heart_rate.T
    assert seconds[-1] == 43
    assert not np.any((seconds > 20) & (seconds < 27))
    np.testing.assert_allclose(rates, np.where(seconds <= 20, 60, 100), atol=0.5)


def test_a_model_too_slow_to_see_beats_gives_none():
    spec = dataclasses.replace(RUNNING, rate_hz=8, band_hz=None, settling=False)
    result = segmented(steady_pulse(40), Threshold(spec)).to_dict()
    assert result["heart_rate"] == result["beats"] == []


@pytest.mark.parametrize(("seconds", "said"), [(3.2, "not known"), (7, "median 70 bpm"), (30, "median 70 bpm")])
def test_the_command_gives_the_rate_even_of_a_recording_shorter_than_the_window(smolk, tmp_path, seconds, said):
    path = write(tmp_path, map(str, steady_pulse(seconds)))
    assert said in smolk("segment", "ppg-live", path, "--rate", 100).out
    result = smolk("segment", "ppg-live", path, "--rate", 100, "--json").json
    assert result["clean_fraction"] > 0.7
    np.testing.assert_allclose(np.diff(result["beats"]), 60 / 70, atol=0.02)
