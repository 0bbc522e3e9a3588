import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.tinyml_smolk.recordings.samples import pulse, write
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings import read_recording
from tinyml_smolk.recordings.formats import json_files

pytestmark = pytest.mark.filterwarnings("error")

VALUES = (pulse(12, 50) * 900 + 90_000).round().tolist()


def lines(documents):
    return "\n".join(map(json.dumps, documents))


def records(values, rate):
    return [{"time": i / rate, "ppg": value} for i, value in enumerate(values)]


def polar(values, rate):
    return [
        {"timeStamp": 757_382_400 * 10**9 + round(i * 1e9 / rate), "channelSamples": [v, v - 2e4, v - 4e4, 3e4]}
        for i, v in enumerate(values)
    ]


def packets(items, size=20):
    return [(start, items[start : start + size]) for start in range(0, len(items), size)]


def frame(values, rate):
    return pd.DataFrame(records(values, rate))


SHAPES = {
    "records": lambda v, rate: json.dumps(records(v, rate)),
    "records under a key": lambda v, rate: json.dumps({"id": 7, "data": records(v, rate)}, indent=2),
    "a record a line": lambda v, rate: lines(records(v, rate)),
    "a record a line, in an array": lambda v, rate: "[\n" + lines(records(v, rate)).replace("\n", ",\n") + "\n]",
    "numbers as text": lambda v, rate: json.dumps([{k: str(x) for k, x in r.items()} for r in records(v, rate)]),
    "dated records": lambda v, rate: lines(
        {"at": f"2024-01-01T12:00:{r['time']:09.6f}Z", "data": {"ir": r["ppg"], "red": 5}} for r in records(v, rate)
    ),
    "two arrays": lambda v, rate: json.dumps({"sampling_rate": rate, "ir": v, "red": v[::-1]}, indent=1),
    "pasted with a remark": lambda v, rate: f"```json\n// a, b\n{SHAPES['two arrays'](v, rate)}\n```",
    "terse keys": lambda v, rate: json.dumps(
        {"session": {"data": [{"seq": 2 * i, "v": x, "t": i / rate} for i, x in enumerate(v)]}}
    ),
    "times as keys": lambda v, rate: json.dumps({f"{1.7e9 + i / rate:.6f}": x for i, x in enumerate(v)}),
    "Firebase": lambda v, rate: json.dumps({f"-N{i:018}": row for i, row in enumerate(records(v, rate))}),
    "a few long packets": lambda v, rate: lines({"fs": rate, "ppg": p} for _, p in packets(v, len(v) // 2)),
    "arrays with times": lambda v, rate: json.dumps({"t": [i / rate for i in range(len(v))], "ppg": v, "acc": v[:99]}),
    "pairs": lambda v, rate: json.dumps([[i / rate, x] for i, x in enumerate(v)]),
    "pandas columns": lambda v, rate: frame(v, rate).to_json(),
    "pandas index": lambda v, rate: frame(v, rate).to_json(orient="index"),
    "pandas split": lambda v, rate: frame(v, rate).to_json(orient="split"),
    "named channels": lambda v, rate: json.dumps(
        [{"name": "ecg", "fs": 2 * rate, "samples": v * 2}, {"samples": v, "fs": rate, "name": "ppg"}]
    ),
    "packets of samples": lambda v, rate: lines(
        {"timestamp": 1.7e12 + i * 1000 / rate, "seq": i // 20, "ir": part, "red": part[::-1]} for i, part in packets(v)
    ),
    "packets with a rate": lambda v, rate: lines({"fs": rate, "battery": 90, "values": p} for _, p in packets(v, 10)),
    "mixed streams": lambda v, rate: lines(
        {"type": kind, "time": r["time"], "value": r["ppg"] if kind == "ppg" else 1}
        for r in records(v, rate)
        for kind in ("acc", "ppg")
    ),
    "Polar packets": lambda v, rate: lines({"type": "PPG3_AMBIENT1", "samples": p} for _, p in packets(polar(v, rate))),
    "Polar indented": lambda v, rate: json.dumps({"type": "PPG3_AMBIENT1", "samples": polar(v, rate)}, indent=1),
}


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=5, derandomize=True, deadline=None)
@given(seed=st.integers(0, 999), rate=st.sampled_from([25, 50, 55]), encoding=st.sampled_from(["utf-8", "utf-16"]))
def test_each_shape_gives_back_its_signal(tmp_path_factory, shape, seed, rate, encoding):
    values = (pulse(20, rate) * 900 + np.random.default_rng(seed).normal(90_000, 20, 20 * rate)).round().tolist()
    path = write(tmp_path_factory.mktemp("json"), [SHAPES[shape](values, rate)], "a.json", encoding)
    recording = read_recording(path, channels=["PPG"])
    assert recording.rate_hz == rate
    np.testing.assert_array_equal(recording.samples, [values])


def test_arrays_beside_each_other_are_never_joined(tmp_path):
    path = write(tmp_path, [SHAPES["two arrays"](VALUES, 50)], "a.txt")
    np.testing.assert_array_equal(read_recording(path, column="red").samples, [VALUES[::-1]])
    np.testing.assert_array_equal(read_recording(path, column="ir").samples, [VALUES])
    with pytest.raises(InputError, match="several columns"):
        read_recording(write(tmp_path, [json.dumps([VALUES, VALUES])]), rate_hz=50)


def test_polar_channels_are_not_interleaved(tmp_path):
    path = write(tmp_path, [SHAPES["Polar indented"](VALUES, 55)], "a.json")
    np.testing.assert_array_equal(read_recording(path, rate_hz=55).samples, [VALUES])
    np.testing.assert_array_equal(read_recording(path, column="channelSamples:2").samples + 2e4, [VALUES])


def test_polar_ecg_comes_in_millivolts(tmp_path):
    rows = [{"timeStamp": row["timeStamp"], "voltage": row["channelSamples"][0]} for row in polar(VALUES, 130)]
    path = write(tmp_path, [lines({"dataType": "ECG", "data": part} for _, part in packets(rows))], "a.jsonl")
    recording = read_recording(path, channels=["ECG"])
    assert (recording.rate_hz, recording.units) == (130, ("mV",))
    np.testing.assert_allclose(recording.samples * 1000, [VALUES])


def test_packets_one_beat_long_are_not_channels(tmp_path):
    values = pulse(30, 50, beats_hz=1).round(4).tolist()
    path = write(tmp_path, [lines({"ppg": part} for _, part in packets(values, 50))], "a.jsonl")
    np.testing.assert_array_equal(read_recording(path, rate_hz=50).samples, [values])


def test_null_nan_and_absent_keys_are_gaps(tmp_path, monkeypatch):
    monkeypatch.setattr(json_files, "BLOCK_CHARACTERS", 37)
    rows = records(VALUES, 50)
    rows[10]["ppg"], rows[20]["ppg"] = None, np.nan
    del rows[30]["ppg"], rows[-1]["ppg"]
    recording = read_recording(write(tmp_path, [json.dumps(rows)], "a.json"))
    assert np.flatnonzero(recording.missing()).tolist() == [10, 20, 30, 599]


def test_cut_ends_are_left_out_and_a_damaged_line_is_a_gap(tmp_path):
    rows = lines({"ir": value} for value in VALUES).split("\n")
    rows[50] = rows[50][:9]
    with pytest.warns(SmolkWarning, match="line 53"):
        recording = read_recording(write(tmp_path, ["12}", "Starting", *rows, '{"ir": 9']), rate_hz=50)
    np.testing.assert_array_equal(recording.samples[0], [*VALUES[:50], np.nan, *VALUES[51:]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(records(VALUES, 50))[:-30], "not whole JSON"),
        ("Saved:\n" + SHAPES["two arrays"](VALUES, 50), "not whole JSON"),
        ("[" * 100_000, "nested over 32 deep"),
        (('{"a":' * 40 + "1" + "}" * 40 + "\n") * 5, "nested over 32 deep"),
        (json.dumps({f"k{i}": i for i in range(3000)}), "different keys"),
        ('{"name": "x", "age": 3}', "no array of samples"),
    ],
    ids=range(6),
)
def test_refusals_name_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_recording(write(tmp_path, [text], "a.json"), rate_hz=50)
