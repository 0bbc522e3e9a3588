import re

import numpy as np
import pytest

from tests.tinyml_smolk.recordings.samples import pulse, stream_lines, write
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings import read_recording, source
from tinyml_smolk.recordings.formats import decoding

pytestmark = pytest.mark.filterwarnings("error")

VALUES = (pulse(2) * 900 + 300).round(2)
ROWS = [f"{i / 100:.2f},{value:.2f}" for i, value in enumerate(VALUES)]
CLEAN = ["time,ppg", *ROWS]
COUNTS = (pulse(2) * 400 + 118_000).round().astype(int)


def assert_reads(path, values, rate=100, **options):
    recording = read_recording(path, **options)
    assert recording.rate_hz == rate
    np.testing.assert_allclose(recording.samples, [values])
    return recording


def continental(line):
    return line.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    assert_reads(write(tmp_path, ["Mesuré à 20 °C", *CLEAN], encoding=encoding, end=end), VALUES)


def test_a_name_in_a_legacy_code_page_can_be_chosen(tmp_path):
    lines = ["time,Pulsö,other", *(row + ",1" for row in ROWS)]
    assert_reads(write(tmp_path, lines, encoding="cp1252"), VALUES, column="PULSÖ")


SPELLINGS = {
    "tabs": [line.replace(",", "\t") for line in CLEAN],
    "spaces": ["Time (s)  PPG", *("  " + row.replace(",", "   ") for row in ROWS)],
    "bars": [line.replace(",", "|") for line in CLEAN],
    "decimal commas": ["sep=;", *map(continental, CLEAN)],
    "decimal commas between spaces": [continental(line).replace(";", " ") for line in CLEAN],
    "quoted decimal commas": ['"' + continental(line).replace(";", '","') + '"' for line in CLEAN],
    "thousands commas": ["time,ppg", *(f'{i / 100},"{v:,.2f}"' for i, v in enumerate(VALUES))],
    "thousands points": [
        "time;ppg",
        *(f"{i / 100};{v:,.2f}".translate(str.maketrans(".,", ",.")) for i, v in enumerate(VALUES)),
    ],
    "typeset minus": [line.replace("-", "\N{MINUS SIGN}") for line in CLEAN],
    "full-width digits": [line.replace("1", "\N{FULLWIDTH DIGIT ONE}") for line in CLEAN],
    "titles": ["Subject,12", "2024", "", "Left index finger,", *CLEAN],
    "units row": ["TIME,PPG", "s,a.u.", *ROWS],
    "empty units row": ["time,ppg", ",-", *ROWS],
    "commented header": ["# time,ppg", *ROWS],
    "no header": ROWS,
    "blank rows": [*CLEAN[:50], "", ",", *CLEAN[50:], "", ",", ""],
    "repeated header": [*CLEAN[:50], CLEAN[0], *CLEAN[50:]],
    "summary row": [*CLEAN, "Mean,300"],
    "trailing delimiter": [line + "," for line in CLEAN],
    "columns swapped": [",".join(line.split(",")[::-1]) for line in CLEAN],
    "newest first": ["time,ppg", *ROWS[::-1]],
    "pandas index": [",time,ppg", *(f"{i},{row}" for i, row in enumerate(ROWS))],
    "pandas numbered names": [",0,1", *(f"{i},{row}" for i, row in enumerate(ROWS))],
    "R row names": ['"time","ppg"', *(f'"{i + 1}",{row}' for i, row in enumerate(ROWS))],
    "garbled stamp": [*CLEAN[:51], "90" + CLEAN[51], *CLEAN[52:]],
    "long whole numbers": ["time,ppg,a,b", *(f"{17 * 10**17 + i * 10**7},{v},1,2" for i, v in enumerate(VALUES))],
    "derived columns": ["subject,ppg_hr,time,value", *(f"7,61,{row}" for row in ROWS)],
    "rows of another signal": [
        "time,ppg,acc",
        *(r for i, row in enumerate(ROWS) for r in (row + ",", f"{i / 100 + 0.004},,1")),
    ],
    "rate in a title": ["Sampling Rate (Hz):= 100", "Low-pass 40 Hz", *map(str, VALUES)],
    "one column of decimal commas": ["# fs=100", *(f"{v:.2f}".replace(".", ",") for v in VALUES)],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_reads_like_the_clean_file(tmp_path, spelling):
    assert_reads(write(tmp_path, SPELLINGS[spelling]), VALUES)


def test_whole_thousands_beside_hundreds_are_not_decimals(tmp_path):
    values = (pulse(2) * 100 + 1000).round()
    assert_reads(write(tmp_path, ["ppg\tx", *(f"{v:,.0f}\t1" for v in values)]), values, rate_hz=100)


def test_an_undecidable_mark_is_warned_of(tmp_path):
    with pytest.warns(SmolkWarning, match="decimals or thousands"):
        read_recording(write(tmp_path, ["ppg;x", *(f"{c:,};1" for c in COUNTS)]), rate_hz=100)


def test_two_numbers_with_a_space_are_two_columns(tmp_path):
    values = (pulse(2) * 100 + 500).round()
    path = write(tmp_path, [f"{v:.0f} {800 - v:.0f}" for v in values])
    with pytest.raises(InputError, match="--column: 1, 2"):
        read_recording(path, rate_hz=100)
    assert_reads(path, values, rate_hz=100, column=1)


def test_two_columns_under_a_banner_are_not_one_of_decimals(tmp_path):
    assert_reads(write(tmp_path, ["Initializing", *(f"{i * 10},{c}" for i, c in enumerate(COUNTS))]), COUNTS)
    assert_reads(write(tmp_path, ["ppg", *(f"{v}".replace(".", ",") for v in VALUES)]), VALUES, rate_hz=100)


def test_interleaved_signals_are_warned_of(tmp_path):
    lines = [f"{i / 100},{name},{c - less}" for i, c in enumerate(COUNTS) for name, less in (("a", 0), ("b", 9000))]
    with pytest.warns(SmolkWarning, match="alternates every 2 rows"):
        read_recording(write(tmp_path, ["time,sensor,value", *lines]))


LOGS = {
    "one field": ["8123", *(f"IR={c}" for c in COUNTS)],
    "two fields": ["123,red:456", *(f"ir:{c},red:{c - 999}" for c in COUNTS)],
    "cut in a key": ["r:123,red:456", *(f"ir:{c},red:{c - 999}" for c in COUNTS)],
    "sketch with remarks": [
        "Initializing...",
        *(f"IR={c}, BPM=71.50, Avg BPM=70" + (" No finger?" if c % 7 == 0 else "") for c in COUNTS),
    ],
    "objects": [f'{{"ir": {c}, "red": 5}}' for c in COUNTS],
    "brackets": [f" R[{c - 999}] IR[{c}] G[0]" for c in COUNTS],
    "a line for each field": [line for c in COUNTS for line in (f">red:{c - 999}", f">ir:{c}")],
    "bare and cut": ["810", *map(str, COUNTS), "11"],
    "bare with a status line": [*map(str, COUNTS[:90]), "Battery low", *map(str, COUNTS[90:])],
}


@pytest.mark.parametrize("log", LOGS)
def test_serial_logs(tmp_path, log):
    assert_reads(write(tmp_path, LOGS[log], "monitor.log"), COUNTS, rate_hz=100)


@pytest.mark.parametrize("prefix", ["{} -> ", "{} > ", "[{}] ", "{} "])
@pytest.mark.parametrize("body", ["IR={}", "red:5, ir:{}"])
def test_monitor_stamps_give_the_rate(tmp_path, prefix, body):
    lines = [prefix.format(f"12:00:{i // 4 * 0.04:06.3f}") + body.format(c) for i, c in enumerate(COUNTS)]
    assert_reads(write(tmp_path, ["8123", *lines]), COUNTS)


def test_monitor_stamps_before_bare_values(tmp_path):
    lines = [f"12:00:{i / 100:06.3f} -> {c},7" for i, c in enumerate(COUNTS)]
    assert_reads(write(tmp_path, ["11:59:59.000 -> IR,Red", *lines]), COUNTS)


@pytest.mark.parametrize("start", ["1560279825.00", "2019-06-11 19:03:45"])
def test_empatica_files_and_folders(tmp_path, start):
    write(tmp_path, [start, "4.0", "0.1", "0.2", "0.3"], "EDA.csv")
    path = write(tmp_path, [start, "64.000000", *map(str, VALUES)], "BVP.csv")
    assert_reads(path, VALUES, rate=64)
    assert_reads(tmp_path, VALUES, rate=64)


def test_channels_written_as_lines(tmp_path):
    values = pulse(4).round(3)
    lines = ["time," + ",".join(str(i / 100) for i in range(400)), "ppg," + ",".join(map(str, values))]
    assert_reads(write(tmp_path, lines), values)


def test_a_stream_file_is_inverted_and_knows_its_sensor_limits(tmp_path):
    counts = COUNTS.astype(float)
    counts[[10, 11, 20, 30]] = np.nan, np.nan, 49_999, 262_143
    recording = assert_reads(write(tmp_path, stream_lines(counts)), -counts)
    assert np.flatnonzero(recording.no_signal()).tolist() == [10, 11, 20, 30]
    analog = assert_reads(write(tmp_path, stream_lines(counts, "analog")), counts)
    assert np.flatnonzero(analog.no_signal()).tolist() == [10, 11]
    with pytest.raises(InputError, match="Upgrade"):
        read_recording(write(tmp_path, stream_lines(counts, version=4)))


@pytest.mark.parametrize("mark", ['""', "NaN", "n/a", "#DIV/0!", "inf"])
def test_empty_cells_keep_their_place(tmp_path, mark):
    lines, expected = list(map(str, VALUES)), VALUES.copy()
    for place in (0, 1, 70, 199):
        lines[place], expected[place] = mark, np.nan
    recording = assert_reads(write(tmp_path, ["ppg", *lines]), expected, rate_hz=100)
    assert "3 gaps, 0.04 s in all" in recording.notes[-1]


def test_many_blank_rows_are_a_gap_and_few_are_reported(tmp_path):
    lines = [*map(str, VALUES[:50]), "", *map(str, VALUES[50:90]), *[""] * 20, *map(str, VALUES[110:])]
    expected = np.where((np.arange(200) >= 90) & (np.arange(200) < 110), np.nan, VALUES)
    assert "line 51" in assert_reads(write(tmp_path, lines), expected, rate_hz=100).notes[1]


@pytest.mark.parametrize("damage", ["0.50,1x2", "0.50,120.51,13", "0.50"])
def test_a_damaged_row_is_a_gap_with_a_warning(tmp_path, damage):
    with pytest.warns(SmolkWarning, match="line 52"):
        assert_reads(write(tmp_path, [*CLEAN[:51], damage, *CLEAN[52:]]), np.r_[VALUES[:50], np.nan, VALUES[51:]])


def test_a_word_in_another_cell_loses_no_sample(tmp_path):
    lines = ["red,ppg", *(f"{'about ' if i == 50 else ''}5,{value}" for i, value in enumerate(VALUES))]
    assert_reads(write(tmp_path, lines), VALUES, rate_hz=100)


def test_many_damaged_rows_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"Unreadable rows.*line 12"):
        read_recording(write(tmp_path, [row + ("x" if 10 < i < 40 else "") for i, row in enumerate(CLEAN)]))


def test_block_borders_change_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 300)
    lines = [*map(str, VALUES[:90]), *[""] * 400, *map(str, VALUES[90:])]
    assert_reads(write(tmp_path, lines), np.r_[VALUES[:90], [np.nan] * 400, VALUES[90:]], rate_hz=100)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds nothing"),
        (b"time,ppg\n", "no column of numbers"),
        (b"PK\x03\x04....", "damaged"),
        (b"\xd0\xcf\x11\xe0....", "Save the sheet as .xlsx or CSV"),
        (bytes(range(256)) * 9, "neither text"),
        (b"1\n5\n2\n4\n", "--rate"),
        (b"ppg1,ppg2\n1,2\n5,3\n2,9\n", "--column: 1 (ppg1), 2 (ppg2)"),
        (b"fs=64\n" + "\n".join(CLEAN).encode(), "64 Hz by its header and 100 Hz by time column"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, message):
    (tmp_path / "x.csv").write_bytes(content)
    with pytest.raises(InputError, match=re.escape(message)):
        read_recording(tmp_path / "x.csv")


def test_a_given_rate_wins_with_a_warning(tmp_path):
    with pytest.warns(SmolkWarning, match="100 Hz by time column"):
        assert_reads(write(tmp_path, CLEAN), VALUES, rate=50, rate_hz=50)


def test_limits_are_refused_before_reading(tmp_path):
    path = write(tmp_path, ["1", "2"] * decoding.BLOCK_CHARACTERS)
    for size, message in ((3 * source.MAX_SAMPLES, "samples, over"), (source.MAX_FILE_BYTES + 1, "GiB, over")):
        with path.open("r+b") as file:
            file.truncate(size)
        with pytest.raises(InputError, match=message):
            read_recording(path, rate_hz=100)
    with pytest.raises(InputError, match="samples, over"):
        read_recording(write(tmp_path, [*CLEAN, "9e7,1", "90000000.01,2"]))


@pytest.mark.parametrize(
    ("name", "options", "rate", "count", "first", "missing"),
    [
        ("e4_hour", {}, 64, 234_311, 0, 0),
        ("e4_short/BVP.csv", {}, 64, 9998, 0, 0),
        ("heartpy/data.csv", {"rate_hz": 100}, 100, 2483, 530, 0),
        ("heartpy/data2.csv", {}, 116.9878, 15_000, 515, 0),
        ("heartpy/ring_data.csv", {"rate_hz": 32}, 32, 91_987, 15_926, 3465),
        ("max30102_weak_pulse.csv", {"column": 2}, 100.08, 1497, 118_810, 0),
        ("nonin_oximeter.CSV", {}, 75, 22_765, 32_636, 0),
    ],
)
def test_real_recordings(shared_data, name, options, rate, count, first, missing):
    found = read_recording(shared_data / "ppg" / name, **options)
    assert (found.rate_hz, found.samples.shape, found.samples[0, 0]) == (rate, (1, count), first)
    assert found.missing().sum() == missing
