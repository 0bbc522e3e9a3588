import datetime
import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.tinyml_smolk.recordings.samples import pulse
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings import read_recording
from tinyml_smolk.recordings.formats import unpacking

VALUES = pulse(6, 50).round(4)
ROWS = [("time", "ppg"), *((i / 50, value) for i, value in enumerate(VALUES.tolist()))]
TABLE = "".join(f"{time},{value}\n" for time, value in ROWS).encode()


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def workbook(**sheets):
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def saved(folder, name, content):
    (folder / name).write_bytes(content)
    return folder / name


def assert_reads(path, rate=50):
    recording = read_recording(path)
    assert recording.rate_hz == rate
    np.testing.assert_allclose(recording.samples, [VALUES], atol=1e-4)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(layers=st.lists(st.sampled_from(["gz", "zip"]), max_size=2), sheet=st.booleans(), cut=st.floats(0.1, 0.9))
def test_any_wrapping_reads_the_same_and_is_refused_when_cut(tmp_path_factory, layers, sheet, cut):
    name, content = ("a.xlsx", workbook(data=ROWS)) if sheet else ("a.csv", TABLE)
    for layer in layers:
        members = {f"out/{name}": content, f"__MACOSX/out/._{name}": b"x", "README.txt": b"About"}
        name, content = f"{name}.{layer}", gzip.compress(content) if layer == "gz" else zipped(members)
    folder = tmp_path_factory.mktemp("packed")
    assert_reads(saved(folder, name, content))
    if layers or sheet:
        with pytest.raises(InputError, match="damaged"):
            read_recording(saved(folder, name, content[: round(len(content) * cut)]))


def test_an_empatica_archive_gives_its_pulse(tmp_path):
    members = {"EDA.csv": "1704067200.0\n4.0\n1\n2\n", "BVP.csv": "\n".join(map(str, [1704067200.0, 64.0, *VALUES]))}
    assert_reads(saved(tmp_path, "e4.zip", zipped(members)), rate=64)


def test_one_of_several_members_or_sheets_is_named_in_the_path(tmp_path):
    path = saved(tmp_path, "a.zip", zipped({"x/one.csv": b"1\n2\n", "../two.csv": b"3\n", "x/three.csv": TABLE}))
    with pytest.raises(InputError, match=r"holds 2 recordings.*a\.zip/x/three\.csv"):
        read_recording(path)
    assert_reads(path / "x/three.csv")
    assert_reads(saved(tmp_path, "a.xlsx", workbook(about=[("age", 30)], data=ROWS)))
    path = saved(tmp_path, "b.xlsx", workbook(rest=ROWS[:200], walk=ROWS))
    with pytest.raises(InputError, match=r"2 sheets.*b\.xlsx/walk"):
        read_recording(path)
    assert_reads(path / "walk")


def test_a_sheet_with_a_title_dates_and_an_empty_cell(tmp_path):
    start = datetime.datetime(2024, 1, 1, 23, 59, 58)
    rows = [(start + datetime.timedelta(seconds=time), None if time == 1 else value) for time, value in ROWS[1:]]
    recording = read_recording(saved(tmp_path, "a.xlsx", workbook(data=[("Walk",), (), ROWS[0], *rows])))
    assert (recording.rate_hz, recording.seconds, recording.gaps().tolist()) == (50, 6, [[1, 1.02]])


def test_messages_name_the_file_that_was_given(tmp_path):
    with pytest.warns(SmolkWarning, match=r"rows in .*a\.csv\.gz: 1"):
        read_recording(saved(tmp_path, "a.csv.gz", gzip.compress(TABLE.replace(b"\n1.0,", b"\n1.0,x"))))
    with pytest.raises(InputError, match=r"a\.zip/b\.csv holds nothing"):
        read_recording(saved(tmp_path, "a.zip", zipped({"b.csv": b""})))


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"a.csv": content})])
def test_size_and_nesting_are_refused_in_little_memory(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(unpacking, "FREE_BYTES", 16 * 2**20)
    path = saved(tmp_path, "large", pack(b"0\n" * 2**24))
    tracemalloc.start()
    with pytest.raises(InputError, match="unpacks to over 16 MiB"):
        read_recording(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2**20
    assert_reads(saved(tmp_path, "deep", pack(pack(pack(TABLE)))))
    with pytest.raises(InputError, match="more than 3 times"):
        read_recording(saved(tmp_path, "deeper", pack(pack(pack(pack(TABLE))))))


@pytest.mark.parametrize("start", ["2024-01-02 12:00:00", "12:00:00 2024", "12:00:00 31/02/2024", "25:61:00"])
def test_a_wfdb_date_may_be_spelled_any_way_even_in_an_archive(tmp_path, start):
    wfdb.wrsamp("a", 50, ["mV"], ["ECG"], VALUES[:, None], fmt=["16"], write_dir=str(tmp_path))
    header = tmp_path / "a.hea"
    header.write_text("# A remark\n" + header.read_text().replace("\n", f" {start}\n", 1))
    assert_reads(header)
    assert_reads(saved(tmp_path, "a.zip", zipped({f"r/{file.name}": file.read_bytes() for file in tmp_path.iterdir()})))
