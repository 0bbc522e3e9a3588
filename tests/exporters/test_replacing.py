"""Exporting again into a bundle."""

import warnings
from pathlib import Path

import pytest

from exporters import export_model, load_bundle
from tinyml_smolk.errors import SmolkWarning


def test_exporting_into_the_working_folder_sets_an_earlier_models_report_aside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export_model("ppg-small", ".", "float32")
    Path("report.html").write_text("float32")
    Path("mine.html").write_text("notes")
    with warnings.catch_warnings():
        warnings.simplefilter("error", SmolkWarning)
        export_model("ppg-small", ".", "float32")
    assert Path("report.html").exists()

    with pytest.warns(SmolkWarning, match="report.html is from before this export"):
        export_model("ppg-small", ".", "float16")
    assert load_bundle(".").manifest.precision == "float16"
    assert {page.name: page.read_text() for page in Path().glob("*.html")} == {
        "earlier-report.html": "float32",
        "mine.html": "notes",
    }
