import json

import pytest
from matplotlib import image

import smolk
from smolk_cli.main import main
from tests.tinyml_smolk.recordings.samples import pulse, write
from tinyml_smolk.errors import InputError

ROWS = [f"{i // 100},{1.7e9 + i / 50:.2f},{value:.3f}" for i, value in enumerate(pulse(30, 50)) if not 500 <= i < 600]


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main(["inspect", *map(str, arguments)])
    return ended.value.code, capsys.readouterr().out


def test_it_says_what_was_understood_and_why(tmp_path, capsys):
    path = write(tmp_path, ["trial,received,ppg", *ROWS])
    result = smolk.inspect(path, plot=tmp_path / "a.png")
    assert (result["format"], result["rate_hz"], result["seconds"]) == ("plain table", 50, 30)
    assert (result["column"], result["clock"], result["gaps"]) == ("ppg", "2 (received)", [[10, 12]])
    loser, winner = result["clocks"]
    assert winner["score"] > loser["score"]
    assert "Unix time" in winner["reasons"][0]
    assert image.imread(tmp_path / "a.png").std() > 0.05
    code, printed = run(capsys, path, "--json")
    assert (code, json.loads(printed)) == (0, result | {"plot": None})
    assert "50 Hz from time column 2" in run(capsys, path)[1]


def test_a_refused_file_is_described_as_far_as_it_was_understood(tmp_path, capsys):
    path = write(tmp_path, ["a,b", *(f"{value:.3f},{-value:.3f}" for value in pulse(5))])
    code, printed = run(capsys, path, "--json")
    result = json.loads(printed)
    assert (code, [column["name"] for column in result["columns"]]) == (2, ["a", "b"])
    assert "--rate" in result["error"]
    assert "--column" in smolk.inspect(path, rate_hz=100)["warnings"][0]


def test_the_plot_never_replaces_the_recording(tmp_path):
    path = write(tmp_path, ROWS, "a.png")
    with pytest.raises(InputError, match="recording itself"):
        smolk.inspect(path, plot=path)
    with pytest.raises(InputError, match="picture's name"):
        smolk.inspect(path, plot=tmp_path / "a.csv")
