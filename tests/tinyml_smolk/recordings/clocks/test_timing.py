import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tinyml_smolk.recordings.samples import pulse, write
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings import read_recording
from tinyml_smolk.recordings.clocks.stamps import StampReader
from tinyml_smolk.recordings.clocks.timing import fit_grid

VALUES = pulse(12).round(3)
TIMES = np.arange(1200) / 100
BEFORE_MIDNIGHT = datetime.datetime(2024, 2, 1, 23, 59, 54)


def timed(folder, stamps, name="time", values=VALUES):
    return write(folder, [f"{name}\tppg", *(f"{stamp}\t{value}" for stamp, value in zip(stamps, values, strict=True))])


@pytest.mark.parametrize(
    ("name", "stamps"),
    [
        ("t", TIMES),
        ("timer", np.rint(TIMES * 1e3 + 5000)),
        ("Time (\N{MICRO SIGN}s)", np.rint(TIMES * 1e6 + 2**32 - 5e6) % 2**32),
        ("time [min]", TIMES / 60),
        ("timestamp", TIMES + 1.7e9),
        ("timestamp", (TIMES + 1.7e9).astype(int)),
        ("unixTimeStamp", np.rint(TIMES * 1e3) + 1.7e12),
        ("time", TIMES / 86_400 + 45_000.5),
        ("time", [f"{t:.0f}" if t % 1 == 0 else "" for t in TIMES]),
    ],
)
def test_numeric_time_columns(tmp_path, name, stamps):
    recording = read_recording(timed(tmp_path, stamps, name))
    assert recording.rate_hz == 100
    np.testing.assert_array_equal(recording.samples[0], VALUES)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%f+01:00",
        "%Y-%m-%d %H:%M:%S",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d %b %Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
        "'%H:%M:%S.%f'",
        "%H.%M.%S",
        "%M:%S.%f",
    ],
)
def test_dates_and_clocks_run_over_midnight(tmp_path, form):
    stamps = [(BEFORE_MIDNIGHT + datetime.timedelta(seconds=t)).strftime(form) for t in TIMES]
    recording = read_recording(timed(tmp_path, stamps))
    assert recording.rate_hz == 100
    np.testing.assert_array_equal(recording.samples[0], VALUES)


def test_stamps_of_changing_width_and_broken_ones():
    cells = ["9:59:59.98", "9:59:59.99", "10:00:00", "10:00:00.01", "10:00:0x.02", "", "10:00:00.04", "10:00:00.1"]
    seconds = StampReader()(cells) - 36_000
    np.testing.assert_allclose(seconds, [-0.02, -0.01, 0, 0.01, np.nan, np.nan, 0.04, 0.1], atol=1e-9)


STAMPINGS = {
    "exact": lambda times, random: times,
    "milliseconds": lambda times, random: times.round(3),
    "hundredths": lambda times, random: times.round(2),
    "jittered": lambda times, random: times + random.uniform(-0.004, 0.004, len(times)),
    "in packets": lambda times, random: np.ceil(times / 0.047) * 0.047,
    "delayed": lambda times, random: np.maximum.accumulate(times + random.exponential(0.015, len(times))),
    "stalled once": lambda times, random: np.where((times > 10) & (times < 10.6), 10.6, times),
    "whole seconds": lambda times, random: np.floor(times + 0.3),
}


@pytest.mark.parametrize("stamping", STAMPINGS)
@given(rate=st.sampled_from([25, 32, 64, 75, 100, 125, 360]), seed=st.integers(0, 999), gap=st.sampled_from([0, 2, 90]))
def test_rough_stamps_give_the_rate_and_only_the_true_gap(stamping, rate, seed, gap):
    places = np.arange(60 * rate)
    places[30 * rate :] += gap * rate
    grid = fit_grid(STAMPINGS[stamping](places / rate, np.random.default_rng(seed)))
    assert 1 / grid.period == pytest.approx(rate, rel=0.003)
    found = np.arange(len(places)) if grid.places is None else grid.places
    assert np.count_nonzero(np.diff(found) > 1) == bool(gap)
    assert abs(found - places).max() <= 0.003 * gap * rate + 0.02 * rate


@given(st.integers(0, 999), st.sampled_from([0.001, 0.02, 0.15]))
def test_exact_stamps_show_every_lost_sample(seed, share):
    places = np.flatnonzero(np.random.default_rng(seed).random(5000) > share)
    np.testing.assert_array_equal(fit_grid(places / 64).places, places - places[0])


def test_a_row_counter_shows_gaps_but_not_the_rate(tmp_path):
    path = timed(tmp_path, np.r_[0:600, 650:1250], "sample")
    with pytest.raises(InputError, match="--rate"):
        read_recording(path)
    assert read_recording(path, rate_hz=100).gaps().tolist() == [[6, 6.5]]


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        (TIMES % 7, "goes back at sample 701"),
        (TIMES * 0, "hardly"),
    ],
)
def test_unusable_time_asks_for_the_rate(tmp_path, stamps, cause):
    path = timed(tmp_path, stamps)
    with pytest.raises(InputError, match=cause):
        read_recording(path)
    with pytest.warns(SmolkWarning, match="evenly spaced"):
        np.testing.assert_array_equal(read_recording(path, rate_hz=100).samples[0], VALUES)
