"""Logs as hobbyists' sketches write them."""

import numpy as np
import pytest

from tests.tinyml_smolk.recordings.samples import pulse, write
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings import read_recording

COUNTS = np.rint(500 + 150 * pulse(30)).astype(int)
ROWS = list(enumerate(COUNTS))


def read(folder, lines, **options):
    return read_recording(write(folder, list(lines)), channels=["PPG"], **options)


def assert_whole(recording, values=COUNTS, rate_hz=100):
    assert recording.rate_hz == rate_hz
    np.testing.assert_array_equal(recording.samples[0], values)


@pytest.mark.parametrize("form", ["{value}", "{ms},{value}", "{value},0", "ECG:{value}", "{clock} -> {value}"])
def test_lead_off_marks_are_gaps(tmp_path, form):
    lines = [form.format(value=value, ms=10 * row, clock=f"10:00:{row / 100:06.3f}") for row, value in ROWS]
    expected = COUNTS.astype(float)
    for row in (*range(300, 340), *range(1500, 1700)):
        lines[row], expected[row] = "".join(lines[row].rpartition(" -> ")[:2]) + "!", np.nan
    column = 1 if form == "{value},0" else None
    assert_whole(read_recording(write(tmp_path, lines), rate_hz=100, column=column), expected)


@pytest.mark.parametrize(
    ("header", "other"),
    [("ppg_running,adc", lambda row: row > 50), ("ir,red", lambda row: 0), ("ir,red", lambda row: 262143)],
)
def test_a_flag_or_a_dead_channel_gives_way_to_the_signal(tmp_path, header, other):
    with pytest.warns(SmolkWarning, match=r"1 .* never changes.* column 2 .* is read"):
        assert_whole(read(tmp_path, [header, *(f"{other(row):d},{value}" for row, value in ROWS)], rate_hz=100))


def test_a_channel_that_wakes_late_is_not_dead(tmp_path):
    late = np.where(np.arange(len(COUNTS)) < 2500, 0, COUNTS)
    assert_whole(read(tmp_path, ["ir,red", *map("{},{}".format, late, COUNTS)], rate_hz=100), late)


@pytest.mark.parametrize("form", ["{:X}", "0x{:04x}", "{row},{:x}", "{row} $PPG {flag} {:x}", "{row},{:X},{flag}"])
def test_hexadecimal_values_are_refused_by_name(tmp_path, form):
    with pytest.raises(InputError, match="hexadecimal"):
        read(tmp_path, (form.format(value, row=10 * row, flag=row % 2) for row, value in ROWS))


def test_a_hexadecimal_checksum_is_no_obstacle(tmp_path):
    assert_whole(read(tmp_path, (f"{10 * row},{value},{value % 251:02X}" for row, value in ROWS)))


@pytest.mark.parametrize("every", [2, 20, 150])
@pytest.mark.parametrize(
    ("header", "own", "other"),
    [
        ("ms,ppg,acc_x", "{},{},", "{},,{}"),
        ("ppg,acc_x", "{1},", ",{1}"),
        ("ms,sensor,value", "{},PPG,{}", "{},TEMP,{}"),
        ("", "PPG,{},{}", "ACC,{},{},3,1002"),
    ],
)
def test_other_sensors_rows_are_not_lost_samples(tmp_path, every, header, own, other):
    lines = [header]
    for row, value in ROWS:
        lines += [own.format(10 * row, value)] + [other.format(10 * row + 3, row % 7)] * (row % every == 1)
    assert_whole(read(tmp_path, lines, rate_hz=100 if header == "ppg,acc_x" else None))


def test_rows_of_two_signals_are_not_mixed(tmp_path):
    with pytest.raises(InputError, match="mixes the rows of IR and RED"):
        read(tmp_path, (f"{tag},{value}" for value in COUNTS for tag in ("IR", "RED")), rate_hz=100)


@pytest.mark.parametrize("bits", [24, 29, 30, 32])
def test_a_clock_may_wrap(tmp_path, bits):
    assert_whole(read(tmp_path, (f"{(10_000 * row - 4_000_000) % 2**bits},{value}" for row, value in ROWS)))


@pytest.mark.parametrize("stamped", [False, True])
def test_a_letter_before_each_value_is_its_name(tmp_path, stamped):
    lines = []
    for row, value in ROWS:
        stamp = f"10:00:{row / 100:06.3f} -> " if stamped else ""
        lines += [f"{stamp}S{value}"] + [f"{stamp}B72", f"{stamp}Q833"] * (row % 83 == 0)
    assert_whole(read(tmp_path, lines, rate_hz=None if stamped else 100))


@pytest.mark.parametrize("start", [0, 1, 100])
def test_late_stamps_that_catch_up_leave_the_rate_alone(tmp_path, start):
    lateness = np.interp(np.arange(350), [start - 1, start + 2, start + 120], [0, 330, 0])
    stamps = 10 * np.arange(350) + lateness
    assert_whole(read(tmp_path, ["ms,ppg", *map("{:.2f},{}".format, stamps, COUNTS)]), COUNTS[:350])


PLACES = np.arange(4000)
AMBIGUOUS = {  # seconds, the rate without gaps, and the rate with them
    "rounded stamps": ((PLACES / 80).round(2), 80, 100),
    "every 20th sample lost": (PLACES[PLACES % 20 != 19] / 100, 95, 100),
    "half a second on and off": (PLACES[PLACES % 100 < 50] / 100, 50, 100),
}


@pytest.mark.parametrize("name", ["time", "time_s"])
@pytest.mark.parametrize("kind", AMBIGUOUS)
def test_both_readings_of_a_clock_are_said_and_the_rate_settles_it(tmp_path, kind, name):
    stamps, even_hz, gappy_hz = AMBIGUOUS[kind]
    lines = [f"{name},ppg", *map("{:.2f},{}".format, stamps, np.resize(COUNTS, len(stamps)))]
    with pytest.warns(SmolkWarning, match=f"two ways.* gaps.*--rate {even_hz} or --rate {gappy_hz} "):
        read(tmp_path, lines)
    assert read(tmp_path, lines, rate_hz=even_hz).samples.shape[1] == len(stamps)
    places = np.flatnonzero(~read(tmp_path, lines, rate_hz=gappy_hz).missing())
    np.testing.assert_allclose(places / gappy_hz, stamps, atol=1e-6)


@pytest.mark.parametrize(("rows", "taken"), [(480, 4), (20_000, 4000)])
def test_both_units_of_a_clock_are_said(tmp_path, rows, taken):
    lines = ["time,ppg", *(f"{row / 4},{value}" for row, value in enumerate(np.resize(COUNTS, rows)))]
    with pytest.warns(SmolkWarning, match="4 Hz in seconds"):
        assert read(tmp_path, lines).rate_hz == taken
    assert read(tmp_path, lines, rate_hz=4).seconds == rows / 4
