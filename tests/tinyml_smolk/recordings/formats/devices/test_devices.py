"""Synthetic signals, laid out as each named format lays them out."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.tinyml_smolk.recordings.samples import pulse, write
from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings import read_recording

pytestmark = pytest.mark.filterwarnings("error::tinyml_smolk.errors.SmolkWarning")

UNIX = 1_704_067_200
COUNTS = (pulse(12) * 200 + 500).round().astype(int)
OTHER = COUNTS[::-1] + 7


def assert_reads(path, values, rate, channel="PPG", **options):
    recording = read_recording(path, channels=[channel], **options)
    assert recording.rate_hz == pytest.approx(rate, rel=1e-3)
    np.testing.assert_allclose(recording.samples, [values])


def biopac(values, rate, delimiter=",", timed=False, counts="{}"):
    titles = ["example.acq", f"{1000 / rate:g} msec/sample", "2 channels", "PPG", "Volts", "ECG, X, RSPEC-R", "mV"]
    rows = [["min", "CH1", "CH2"], *([["", *[counts.format(len(values))] * 2]] if counts else [])]
    rows += [[f"{i / rate / 60:.6g}", f"{v / 1000:.5f}", f"{-v / 1000:.5f}"] for i, v in enumerate(values)]
    return titles + [delimiter.join(row[not timed :]) + delimiter for row in rows]


def opensignals(values, rate, devices=1):
    names = ["nSeq", "I1", "I2", "O1", "O2", "A1", "A2"]
    sensors = [["EDA", "RAW"]] * (devices - 1) + [["ECG", "BVP"]]
    header = {
        f"0{place}": {"position": place, "sampling rate": rate, "sensor": sensors[place], "column": names}
        for place in reversed(range(devices))
    }
    rows = (f"{i % 16}\t0\t0\t0\t0\t{1023 - v}\t{v}\t" * devices for i, v in enumerate(values))
    return ["# OpenSignals Text File Format", "# " + json.dumps(header), "# EndOfHeader", *rows]


def shimmer(values, rate, delimiter="\t", device="Shimmer_0000"):
    names = ["Timestamp_Unix", "GSR_Range", "GSR_Skin_Conductance", "PPG_A13", "PPGtoHR"]
    rows = [[f"{device}_{name}_CAL" for name in names], ["ms", "no_units", "uS", "mV", "BPM"]]
    rows += [[f"{(UNIX + i / rate) * 1000:.3f}", "2.0", f"{2 + i / 1e4}", f"{v}.0", "-1"] for i, v in enumerate(values)]
    return [f'"sep={delimiter}"', *(delimiter.join(row) + delimiter for row in rows)]


def apple_watch(values, keys=("Sample Rate,512 hertz", "Lead,Lead I", "Unit,µV"), mark=","):
    titles = ["Name,", "Recorded Date,2024-01-01 12:00:00 +0000", "Software Version,1.90", 'Device,"Watch0,0"']
    return [*titles, keys[0], "", "", *keys[1:], "", *(f"{v:g}".replace(".", mark) for v in values)]


def emotibit(values, rate):
    names = "LocalTimestamp,EmotiBitTimestamp,PacketNumber,DataLength,TypeTag,ProtocolVersion,DataReliability,PG"
    row = "{:.6f},{:.3f},{},3,PG,1,100,{}"
    return [names, *(row.format(UNIX + i / rate, i * 1e3 / rate, i // 3 * 17, v) for i, v in enumerate(values))]


def emotibit_packets(values, rate):
    lines = []
    for i in range(0, len(values), 3):
        time, cells = 60_000 + round(i * 1000 / rate), values[i : i + 3]
        lines += [f"{time},{i},1,T1,1,100,33.0", f"{time},{i + 1},{len(cells)},PI,1,100," + ",".join("9" * len(cells))]
        lines.append(f"{time},{i + 2},{len(cells)},PG,1,100," + ",".join(map(str, cells)))
    return lines


def polar_logger(values, rate):
    rows = (
        f"2024-01-01T12:00:{i // 40 * 40 / rate:06.3f};{599 * 10**15 + round(i * 1e9 / rate)};{v};{v + 9};{v - 9};3"
        for i, v in enumerate(values)
    )
    return ["Phone timestamp;sensor timestamp [ns];channel 0;channel 1;channel 2;ambient", *rows]


def brainflow(values, rate):
    rows = ([515 + i // 10 * 18, v, UNIX + (i // 10 + 1) * 10 / rate + i % 10 * 3e-7, 0] for i, v in enumerate(values))
    return ["\t".join(f"{cell:.6f}" for cell in row) for row in rows]


def empatica(values, rate):
    return [f"{UNIX}.00", f"{rate:.6f}", *map(str, values)]


@pytest.mark.parametrize(
    "form", [biopac, opensignals, shimmer, emotibit, emotibit_packets, polar_logger, brainflow, empatica]
)
@settings(max_examples=8, derandomize=True, deadline=None)
@given(seed=st.integers(0, 999), rate=st.sampled_from([25, 50, 64, 125, 200]), end=st.sampled_from(["\n", "\r\n"]))
def test_each_format_gives_back_its_pulse_and_rate(tmp_path_factory, form, seed, rate, end):
    random = np.random.default_rng(seed)
    values = (pulse(random.uniform(8, 15), rate) * 200 + 500).round().astype(int)
    values += random.integers(-5, 5, len(values))
    assert_reads(write(tmp_path_factory.mktemp("form"), form(values, rate), end=end), values, rate)


@pytest.mark.parametrize("options", [{"column": "CH1"}, {"column": "CH1", "rate_hz": 200}, {"column": "PPG"}])
@pytest.mark.parametrize(
    "layout", [{}, {"delimiter": "\t", "timed": True}, {"timed": True, "counts": "{} samples"}, {"counts": ""}]
)
def test_biopac_names_its_channels_and_its_row_of_counts_is_no_sample(tmp_path, options, layout):
    path = write(tmp_path, biopac(COUNTS, 200, **layout))
    assert_reads(path, COUNTS, 200, **options)
    assert_reads(path, -COUNTS / 1000, 200, "ECG")


def test_biopac_channels_keep_their_names_among_quotes_remarks_and_further_columns(tmp_path):
    lines = biopac(COUNTS, 200)
    rows = ['"' + line.replace(",", '","') + 'checked"' for line in lines[7:]]
    assert_reads(write(tmp_path, [*lines[:7], "# Source: lab", *rows]), COUNTS, 200)


def test_opensignals_columns_go_by_label_or_sensor(tmp_path):
    path = write(tmp_path, opensignals(COUNTS, 100))
    assert_reads(path, COUNTS, 100, column="A2")
    assert_reads(path, 1023 - COUNTS, 100, "ECG")
    assert_reads(write(tmp_path, opensignals(COUNTS, 100, devices=2)), COUNTS, 100)


@pytest.mark.parametrize("layout", [{}, {"delimiter": ","}, {"device": "GSR_PPG"}])
def test_shimmer_keeps_its_names_above_the_units(tmp_path, layout):
    assert_reads(write(tmp_path, shimmer(COUNTS, 51.2, **layout)), COUNTS, 51.2)


@pytest.mark.parametrize("column", [None, "I"])
@pytest.mark.parametrize(
    ("layout", "rate"),
    [
        ({}, 512),
        ({"mark": "."}, 512),
        ({"keys": ("Messrate,512 Hertz", "Ableitung,Ableitung I", "Einheit,µV")}, 512),
        ({"keys": ('Fréquence,"511,422\N{NO-BREAK SPACE}hertz"', "Dérivation,Dérivation I", "Unité,µV")}, 511.422),
    ],
)
def test_apple_watch_in_any_language_comes_in_millivolts(tmp_path, layout, rate, column):
    values = (pulse(4) * 90).round(3)
    assert_reads(write(tmp_path, apple_watch(values, **layout)), values / 1000, rate, "ECG", column=column)


@pytest.mark.parametrize("first", [104, 64, 100])
def test_a_start_time_above_the_samples_is_no_empatica_header(tmp_path, first):
    values = COUNTS - COUNTS[0] + first
    path = write(tmp_path, [f"{value}," for value in (UNIX, *values)])
    with pytest.raises(InputError, match="does not say its sampling rate"):
        read_recording(path)
    assert_reads(path, values, 50, rate_hz=50)


@pytest.mark.parametrize("first", [UNIX, len(COUNTS)])
def test_a_start_time_or_a_count_under_a_name_is_no_sample(tmp_path, first):
    assert_reads(write(tmp_path, ["ppg", *map(str, (first, *COUNTS))]), COUNTS, 50, rate_hz=50)


def test_names_that_are_numbers(tmp_path):
    rows = [f"{i / 50},{a + 80_000},{b + 90_000}" for i, (a, b) in enumerate(zip(OTHER, COUNTS, strict=True))]
    assert_reads(write(tmp_path, ["time,660,940", *rows]), COUNTS + 90_000, 50, column="940")
    assert_reads(write(tmp_path, ["time,1,2", *rows]), OTHER + 80_000, 50, column="2")
    bare = [row.partition(",")[2] for row in rows]
    assert_reads(write(tmp_path, ["660,940", *bare]), COUNTS + 90_000, 50, column="940", rate_hz=50)


def test_a_title_may_give_the_interval(tmp_path):
    assert_reads(write(tmp_path, ["Interval=\t5 ms", *map(str, COUNTS)]), COUNTS, 200)
