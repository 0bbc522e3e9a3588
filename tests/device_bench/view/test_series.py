import numpy as np
import pytest

from device_bench.view.series import Runs, Series

DAY = 86_400


@pytest.mark.parametrize(("start", "end"), [(0, DAY), (49_000, 51_000), (49_990, 50_050), (49_999, 50_001)])
def test_any_part_of_a_day_is_few_points_and_keeps_a_spike_in_its_place(start, end):
    values = np.zeros(DAY * 25, np.float32)
    values[50_000 * 25], values[50_000 * 25 + 1] = 7, np.nan
    shown = Series("raw", values, 25).between(start, end, 500)
    assert len(shown["values"]) <= 1004
    assert shown["start"] + shown["spacing"] * shown["values"].index(7) == pytest.approx(
        50_000, abs=(end - start) / 250
    )


def test_a_gap_stays_a_gap_and_there_is_nothing_beyond_the_ends():
    series = Series("raw", np.repeat([1, np.nan, 2], 4096), 1)
    assert series.between(-50, 20_000, 3)["values"] == [1, 1, None, None, 2, 2]
    assert series.between(20_000, 30_000, 3)["values"] == []


@pytest.mark.parametrize("step", [8, 512])
def test_an_averaged_series_gives_the_mean_of_the_values_that_a_bin_has(step):
    values = np.r_[np.tile([0, 1, np.nan, 0.5], step // 4), np.full(step, np.nan)]
    shown = Series("probability", values, 1, is_averaged=True).between(0, 2 * step, 2)
    assert (shown["values"], shown["spacing"]) == ([0.5, None], step)


def test_many_spans_become_shares():
    runs = Runs.of(np.tile([0, 0, 0, 1], 10_000), 4)
    assert {(span["code"], span["share"]) for span in runs.between(0, 10_000, 100)} == {(0, 0.75), (1, 0.25)}
    assert runs.between(0.8, 0.9, 100) == [{"start": 0.75, "end": 1, "code": 1}]
