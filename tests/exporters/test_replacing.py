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


def kept(folder):
    return {path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*") if path.is_file()}


def test_edited_and_added_files_are_kept_each_time_and_the_export_says_where(tmp_path):
    export_model("ppg-small", tmp_path, "float32")
    for aside in ("earlier-edits", "earlier2-edits"):
        work = {"sketch/options.h": aside, "sketch/src/mine.c": "added", "library/examples/Mine/Mine.ino": "added"}
        for name, text in work.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        with pytest.warns(SmolkWarning, match=f"is now in .*{aside}: .*sketch/options.h"):
            export_model("ppg-small", tmp_path, "float16")
        assert kept(tmp_path / aside) == work
        assert "#define" in (tmp_path / "sketch/options.h").read_text()
    assert kept(tmp_path / "earlier-edits")["sketch/options.h"] == "earlier-edits"


def test_a_bundle_with_no_record_of_its_files_keeps_all_that_differ(tmp_path):
    export_model("ppg-small", tmp_path, "float32")
    (tmp_path / "written.json").unlink()
    (tmp_path / "sketch/options.h").write_text("mine")
    with pytest.warns(SmolkWarning, match="did not record which files were edited"):
        export_model("ppg-small", tmp_path, "float32")
    assert kept(tmp_path / "earlier-edits") == {"sketch/options.h": "mine"}
