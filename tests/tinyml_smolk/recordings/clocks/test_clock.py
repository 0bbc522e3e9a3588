import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.tinyml_smolk.recordings.samples import pulse, write
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings import read_recording
from tinyml_smolk.recordings.clocks.timing import fit_grid
from tinyml_smolk.recordings.reading import read_labelled

pytestmark = pytest.mark.filterwarnings("error")

UNIX = 1_704_067_200
ROWS = np.arange(1000)
VALUES = pulse(40, 25).round(4)
DATES = [
    (datetime.datetime(2024, 1, 1) + datetime.timedelta(seconds=i / 25 + 0.003 * (i % 3))).isoformat() for i in ROWS
]


def table(folder, columns, header=True):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    return write(folder, [*([",".join(columns)] if header else []), *rows])


@pytest.mark.parametrize("name", ["window", "packet", "epoch", "trial"])
@pytest.mark.parametrize("counter", [ROWS // 100, ROWS // 10 * 18, ROWS * 4])
@pytest.mark.parametrize("clock", [DATES, UNIX + ROWS / 25])
def test_a_counter_never_beats_a_clock(tmp_path, name, counter, clock):
    path = table(tmp_path, {name: counter, "sample": ROWS % 100, "ir": VALUES, "received": clock})
    recording = read_recording(path)
    assert recording.rate_hz == 25
    np.testing.assert_array_equal(recording.samples[0], VALUES)


def test_unix_time_beats_a_packet_counter_without_any_names(tmp_path):
    path = table(tmp_path, {"a": ROWS // 10 * 18, "b": VALUES, "c": UNIX + ROWS / 25}, header=False)
    assert read_recording(path).rate_hz == 25


def test_two_doubtful_clocks_that_disagree_are_asked_about(tmp_path):
    path = table(tmp_path, {"a": ROWS * 10, "b": ROWS * 40, "c": VALUES}, header=False)
    with pytest.raises(InputError, match="100 Hz by column 1 and 25 Hz by column 2, and neither is clearly"):
        read_recording(path)
    assert read_recording(path, rate_hz=25).seconds == 40


def test_two_clear_clocks_that_disagree_are_warned_of(tmp_path):
    path = table(tmp_path, {"millis": ROWS * 10, "when": DATES, "ppg": VALUES})
    with pytest.warns(SmolkWarning, match="100 Hz by column 1 .* 25 Hz by column 2"):
        read_recording(path)
    assert read_recording(path, rate_hz=25).seconds == 40


def test_a_pandas_index_may_hold_the_time(tmp_path):
    assert read_recording(table(tmp_path, {"index": ROWS / 25, "ppg": VALUES})).rate_hz == 25


def test_a_lone_counter_gives_no_rate_silently(tmp_path):
    with pytest.raises(InputError, match="--rate"):
        read_recording(table(tmp_path, {"packet": ROWS // 10 * 18, "ppg": VALUES}))
    with pytest.warns(SmolkWarning, match="may count packets"):
        read_recording(table(tmp_path, {"x": ROWS // 100, "ppg": VALUES}))


def arrivals(times, sizes, spacing):
    """Each burst is stamped when its last sample has been taken."""
    ends = np.unique(np.minimum(np.cumsum(sizes), len(times)))
    return np.concatenate([part[-1] + spacing * np.arange(len(part)) for part in np.split(times, ends[:-1])])


@pytest.mark.parametrize("rate_hz", [None, 50])
def test_bursts_leave_no_gaps(tmp_path, rate_hz):
    stamps = arrivals(np.arange(2000) / 50, np.random.default_rng(0).integers(25, 130, 100), 1e-4)
    values = pulse(40, 50).round(4)
    recording = read_recording(table(tmp_path, {"timestamp": (UNIX + stamps).round(4), "ppg": values}), rate_hz=rate_hz)
    assert recording.rate_hz == 50
    np.testing.assert_array_equal(recording.samples[0], values)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 999),
    rate=st.sampled_from([25, 50, 100, 250]),
    most=st.sampled_from([12, 40, 130]),
    spacing=st.sampled_from([0, 1e-6, 1e-4, 1e-3]),
    gap=st.sampled_from([0, 60]),
)
def test_bursts_give_the_rate_and_only_the_true_gap(seed, rate, most, spacing, gap):
    random = np.random.default_rng(seed)
    half = arrivals(np.arange(60 * rate) / rate, random.integers(most // 3, most, 60 * rate), spacing)
    stamps = np.maximum.accumulate(np.r_[half, half + 60 + gap])
    grid = fit_grid(stamps, unit=1)
    assert 1 / grid.period == pytest.approx(rate, rel=0.02)
    assert grid.length * grid.period == pytest.approx(120 + gap, rel=0.03)
    assert grid.uneven is None
    assert (0 if grid.places is None else np.count_nonzero(np.diff(grid.places) > 1)) == bool(gap)


@pytest.mark.parametrize("rate", [25, 100, 1000])
def test_a_stall_that_is_made_up_for_is_no_gap(rate):
    times = np.arange(40 * rate) / rate
    grid = fit_grid(np.where(times % 10 // 3 == 1, times // 10 * 10 + 6 + times % 10 / 1e4, times + 0.001), unit=1)
    assert (grid.length, grid.uneven) == (len(times), None)
    assert 1 / grid.period == pytest.approx(rate, rel=1e-3)


def test_packets_lost_by_the_dozen_are_not_bursts():
    places = np.flatnonzero(np.repeat(np.random.default_rng(0).random(500) > 0.6, 10))
    np.testing.assert_array_equal(fit_grid(places / 100, unit=1).places, places - places[0])


def test_spells_of_real_sampling_are_not_bursts(tmp_path):
    stamps = ROWS / 25 + ROWS // 125 * 55
    recording = read_recording(table(tmp_path, {"time_s": stamps.round(2), "ppg": VALUES}))
    assert (recording.rate_hz, len(recording.gaps())) == (25, 7)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(seed=st.integers(0, 999), slower=st.sampled_from([1.25, 1.6, 2.5]), gap=st.sampled_from([0, 3]))
def test_uneven_stamps_keep_each_sample_at_its_time(tmp_path_factory, seed, slower, gap):
    steps = np.r_[np.full(1500, 0.004), 0.004 * slower * np.random.default_rng(seed).uniform(0.8, 1.2, 2500)]
    steps[2000] += gap
    times = np.r_[0, steps.cumsum()]
    columns = {"time_s": times.round(6), "ppg": np.sin(7 * times).round(5), "state": np.where(times < 5, "a", "b")}
    recording, labels = read_labelled(
        table(tmp_path_factory.mktemp("uneven"), columns), None, None, None, False, "state"
    )
    moments, known = np.arange(recording.samples.shape[1]) / recording.rate_hz, ~recording.missing()
    assert recording.rate_hz == pytest.approx(len(steps) / (times[-1] - gap), rel=0.01)
    np.testing.assert_allclose(recording.samples[0, known], np.sin(7 * moments[known]), atol=0.003)
    assert np.diff(recording.gaps()).sum() == pytest.approx(gap, abs=0.03)
    assert moments[np.argmax(labels.values == 1)] == pytest.approx(5, abs=0.02)
    assert set(labels.values[known]) == {0, 1}
