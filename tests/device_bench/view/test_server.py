import contextlib
import json
from urllib.parse import urlsplit

import numpy as np
import pytest

import smolk as library
from device_bench.view.tracks import live_tracks
from tests.device_bench.view.pages import SHAKEN, served, write_pulse
from tests.tinyml_smolk import runs


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("view")


@pytest.fixture(scope="module")
def page(folder):
    with served(write_pulse(folder / "pulse.csv")) as running:
        yield running


def test_it_shows_what_segment_gives(page, folder):
    expected = library.segment("ppg-live", folder / "pulse.csv")
    shown = page.ask("signals", start=0, end=80, bins=4000, channel=0)
    artifacts = [[span["start"], span["end"]] for span in shown["predicted"] if span["name"] == "artifact"]
    np.testing.assert_allclose(artifacts, expected.spans())
    np.testing.assert_allclose(shown["beats"]["times"], expected.beats)
    np.testing.assert_allclose(shown["raw"][0]["values"], expected.recording.samples[0])
    rates = [(second, bpm) for second, bpm in enumerate(shown["heart_rate"][0]["values"]) if bpm]
    np.testing.assert_allclose(rates, expected.heart_rate)
    probability = shown["outputs"][0]
    assert probability["values"][round(23 / probability["spacing"])] > 0.5
    assert SHAKEN[0] < page.ask("neighbours", time=10)["next"] < SHAKEN[1]


def test_a_heart_rate_model_shows_each_channel_and_takes_no_labels(tmp_path):
    samples = runs.run(30)
    runs.write_run(tmp_path / "run.csv", samples)
    with served(tmp_path / "run.csv", model="ppg-motion") as motion:
        shown = motion.ask("signals", start=0, end=30, bins=4000, channel=3)
        assert "gives values" in motion.tell("draw", start=0, end=1, code=-1)["error"]
    np.testing.assert_allclose(shown["raw"][0]["values"], samples[3], atol=1e-3)
    rates = [(second, bpm) for second, bpm in enumerate(shown["heart_rate"][0]["values"]) if bpm]
    np.testing.assert_allclose(rates, library.predict("ppg-motion", tmp_path / "run.csv").heart_rate, rtol=1e-6)


@pytest.mark.parametrize("name", ["ppg-motion", "af-smolk"])
def test_the_live_tracks_of_other_models_have_each_channel_and_output(bundle_of, name):
    shown = []

    @contextlib.contextmanager
    def keep_last(title, timeline):
        yield lambda trouble: None
        shown.append(live_tracks(timeline))

    bundle = bundle_of(name)
    library.stream(bundle, port="virtual", seconds=13, view=keep_last)
    (tracks,), spec = shown, bundle.manifest.spec
    assert [each.name for each in tracks.raw] == [each.name for each in tracks.filtered] == list(spec.channels)
    assert all(np.isfinite(each.values).any() for each in (*tracks.raw, *(tracks.outputs or [tracks.heart_rate])))
    assert (tracks.predicted.codes >= 0).any() == spec.kind.has_classes


def test_it_listens_on_the_loopback_address(page):
    assert urlsplit(page.url).hostname == "127.0.0.1"


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "elsewhere.invalid"},
        {"Host": "127.0.0.1.elsewhere.invalid:{port}"},
        {"Origin": "http://elsewhere.invalid"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_other_hosts_and_origins_are_refused(page, folder, headers):
    headers = {name: value.format(port=urlsplit(page.url).port) for name, value in headers.items()}
    edit = json.dumps({"identity": page.identity, "start": 0, "end": 5, "code": 1})
    assert page.request("GET", "/api/state", headers=headers)[0] == 403
    assert page.request("POST", "/api/draw", edit, headers)[0] == 403
    assert not (folder / "pulse.labels.csv").exists()


@pytest.mark.parametrize("path", ["/../server.py", "/static/app.js", "/pulse.csv", "/api/draw", "/api/quit"])
def test_only_the_pages_own_files_can_be_fetched(page, path):
    assert page.request("GET", path)[0] == 404


@pytest.mark.parametrize(
    "fields", [{"code": 7}, {"start": "soon"}, {"end": float("nan")}, {"end": -1}, {"identity": "an earlier run"}]
)
def test_a_bad_edit_changes_nothing(page, folder, fields):
    assert page.tell("draw", **{"start": 0, "end": 5, "code": 1} | fields)["error"]
    assert not (folder / "pulse.labels.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "nothing to show"),
        (("pulse.csv", "--labels", "pulse.csv"), "the recording itself"),
        (("pulse.csv", "--labels", "."), "not an ordinary file"),
        (("pulse.csv", "--labels", "notes.txt"), "no start,end rows"),
        (("pulse.csv", "--out", "live.csv"), "Add --bundle"),
        (("absent.csv",), "There is no file"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, smolk, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    write_pulse(tmp_path / "pulse.csv", 30)
    (tmp_path / "notes.txt").write_text("My notes")
    outcome = smolk("view", *arguments, "--no-browser")
    assert outcome.code == 2 and words in outcome.err
    assert (tmp_path / "notes.txt").read_text() == "My notes"
