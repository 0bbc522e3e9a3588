"""No name reaches a CSV file as a formula."""

import csv
import re

import numpy as np
import pytest

import smolk as api
from tests.exporters.tiny_models import RATE, dense, noise, pointwise
from tinyml_smolk.csv_output import as_text


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-1+A1", "@SUM(A1)", " =1", "\t=1", "\r=1", "a;=1", 'a;"=1', "a\n=1"])
def test_no_cell_starts_a_formula_however_it_is_split(name):
    assert not any(cell.strip(' "').startswith(tuple("=+-@")) for cell in re.split("[;\t\r\n]", as_text(name)))


@pytest.mark.parametrize("name", ["AF", "-1", "+1", "non-AF", "a+b", "x=1", ""])
def test_other_names_stay(name):
    assert as_text(name) == name


def test_the_files_that_commands_write(tmp_path):
    recording, signal = tmp_path / "r.csv", {"rate_hz": RATE, "normalisation": "none"}
    np.savetxt(recording, noise(20).ravel())
    classes = api.export(dense(tmp_path / "c.onnx"), tmp_path / "c", "float32", classes=("=1", "@a", "-b"), **signal)
    mask = api.export(pointwise(tmp_path / "m.onnx", [4], [0]), tmp_path / "m", "float32", classes=("=1",), **signal)
    api.predict(classes, recording, rate_hz=RATE, out=tmp_path / "0.csv")
    api.stream(classes, replay=recording, rate_hz=RATE, out=tmp_path / "1.csv")
    api.predict(mask, recording, rate_hz=RATE, out=tmp_path / "2.csv")
    api.segment(mask, recording, rate_hz=RATE, out=tmp_path / "3.csv")
    for number in range(4):
        cells = {cell for row in csv.reader((tmp_path / f"{number}.csv").read_text().splitlines()) for cell in row}
        assert "'=1" in cells
        assert not cells & {"=1", "@a", "-b"}
