"""Today's code against each release: its stored files open whole, and its interface is all still there."""

import contextlib
import json
import subprocess
import tarfile
from pathlib import Path

import numpy as np
import pytest
from tinyml_smolk.checkpoints import load_model

from device_bench.boards.virtual.build import CORE_FLAGS, TARGET_FLAGS, ZIG
from device_bench.results import BenchResult, DemoResult, StreamResult
from exporters import load_bundle
from exporters.results import ExportSummary, ParityResult
from tests.released import surface
from tinyml_smolk import results as science
from tinyml_smolk.recordings import read_recording

HERE = Path(__file__).parent
RELEASES = sorted(path.stem for path in HERE.glob("*.json"))
PRECISIONS = ("int8", "float16")


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def promised(release):
    return json.loads((HERE / f"{release}.json").read_text())


@pytest.fixture(scope="module")
def unpacked(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp(release)
    with tarfile.open(HERE / f"{release}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def results(unpacked, monkeypatch):
    """What the release printed. The test runs in the folder of the release's files."""
    monkeypatch.chdir(unpacked)
    return json.loads(Path("results.json").read_text())


@pytest.fixture(params=["built today", "built by the release"])
def firmware_option(request, results, precision):
    """Users both build an old sketch with new tools, and keep a board that was flashed before."""
    if request.param == "built today":
        return "--port virtual"
    elf, sources = Path(f"{precision}.elf"), Path(precision, "sketch", "src")
    if not elf.exists():
        files = [*sources.rglob("*.[cS]"), *Path("virtual").glob("*.c")]
        flags = [*TARGET_FLAGS["clang"], *CORE_FLAGS, "-DSM_ENGINE_TFLM=0", f"-I{sources}", "-T", "virtual/link.ld"]
        subprocess.run([*ZIG, *flags, *files, "-o", elf], check=True)
    return f"--elf {elf}"


def holds(today, stored):
    """Whether everything stored is there unchanged; more may have been added."""
    if isinstance(stored, dict):
        return all(key in today and holds(today[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(today) == len(stored) and all(map(holds, today, stored))
    return today == stored


def test_there_is_a_release_to_test():
    assert RELEASES


def test_a_checkpoint_predicts_and_segments_as_it_did(results):
    stored = np.load("predictions.npz")
    model = load_model("checkpoint.safetensors")
    np.testing.assert_allclose(model.predict(stored["windows"]), stored["probabilities"], atol=1e-5)
    today = surface.run(f"segment checkpoint.safetensors {surface.RECORDING}")
    assert results["segment"]["segments"]
    np.testing.assert_allclose(today["segments"], results["segment"]["segments"], atol=0.02)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_bundle_opens_with_every_field_and_passes_parity(results, precision):
    stored = json.loads(Path(precision, "manifest.json").read_text())
    del stored["format"], stored["format_version"], stored["spec"]["version"]
    assert holds(surface.stored_fields(load_bundle(precision).manifest), stored)
    assert surface.run(f"parity {precision} --data synthetic --windows 4")["failures"] == []


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_bundle_benches_as_it_did(results, precision, firmware_option):
    today, then = surface.run(f"bench {precision} --data windows.npy {firmware_option}"), results[f"bench {precision}"]
    assert today["failures"] == []
    for key in ("model_hash", "bit_exact", "arena_bytes", "macs"):
        assert today[key] == then[key]
    assert today["agreement"] == pytest.approx(then["agreement"], abs=1e-3)
    assert today["cycles"] == pytest.approx(then["cycles"], rel=0.01)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_bundle_streams_the_verdicts_that_it_did(results, precision, firmware_option, tmp_path):
    out = tmp_path / "today.csv"
    assert surface.run(f"stream {precision} --replay {surface.RECORDING} --out {out} {firmware_option}")["windows"] > 1
    today, then = (_stream_rows(path) for path in (out, Path(f"stream-{precision}.csv")))
    assert today.dtype.names[: len(then.dtype.names)] == then.dtype.names
    assert len(today) == len(then) and set(then["mask"]) >= {0, 1}
    assert np.mean(today["mask"] == then["mask"]) > 0.995


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_stream_file_opens_whole(results, precision):
    path = Path(f"stream-{precision}.csv")
    recording, rows = read_recording(path), _stream_rows(path)
    assert recording.rate_hz == 100
    np.testing.assert_array_equal(np.abs(recording.samples[0]), rows["raw"])
    today = surface.run(f"segment checkpoint.safetensors {path}")
    np.testing.assert_allclose(today["segments"], results[f"segment {precision}"]["segments"], atol=0.02)


def _stream_rows(path):
    lines = [line for line in path.read_text().splitlines() if not line.startswith("#")]
    return np.genfromtxt(lines, delimiter=",", names=True, filling_values=-1)


def test_every_public_name_takes_the_arguments_that_it_did(promised):
    for name, members in promised["names"].items():
        today = surface.describe_name(name)
        for member, arguments in members.items():
            assert member in today, f"{name} lost {member}"
            assert arguments is None or accepts(today[member], arguments), f"{name} {member}"


def accepts(today, then):
    """Whether every call that fitted the arguments `then` fits those of `today`."""
    by_name, old_names = {argument["name"]: argument for argument in today}, [argument["name"] for argument in then]
    for place, old in enumerate(then):
        if "VAR" in old["kind"]:
            kept = any(argument["kind"] == old["kind"] for argument in today)
        else:
            new = by_name.get(old["name"])
            kept = new is not None and (old["required"] or not new["required"])
            kept = kept and (old["kind"] == "KEYWORD_ONLY" or (today.index(new), new["kind"]) == (place, old["kind"]))
        if not kept:
            return False
    return not any(argument["required"] and argument["name"] not in old_names for argument in today)


def test_a_changed_signature_is_noticed():
    def described(function):
        return surface._arguments(function)

    then = described(lambda model, out=None, *, fast=False: None)
    assert accepts(described(lambda model, out=None, more=1, *, fast=False, also=2: None), then)
    assert not accepts(described(lambda model, more=1, out=None, *, fast=False: None), then)
    assert not accepts(described(lambda model, out, *, fast=False: None), then)
    assert not accepts(described(lambda model, out=None: None), then)
    assert not accepts(described(lambda model, out=None, *, fast=False, needed: None), then)


def test_every_command_takes_the_flags_that_it_did(promised):
    today = surface.describe_commands()
    for command, options in promised["commands"].items():
        for option, then in options.items():
            now = today[command][option]
            assert now["values"] == then["values"] and now["required"] <= then["required"], f"{command} {option}"
            assert not now["choices"] or set(then["choices"]) <= set(now["choices"]), f"{command} {option}"
        assert not [option for option, now in today[command].items() if now["required"] and option not in options]


@pytest.fixture(scope="module")
def printed(unpacked):
    with contextlib.chdir(unpacked):
        return {label: surface.run(line) for label, line in surface.COMMAND_LINES.items()}


def test_every_command_prints_the_keys_that_it_did(promised, printed):
    today = {label: surface.key_paths(result) for label, result in printed.items()} | {"flash": surface.flash_keys()}
    lost = {label: sorted(set(keys) - today[label]) for label, keys in promised["keys"].items()}
    assert not {label: keys for label, keys in lost.items() if keys}


RESULT_TYPES = {
    "train segmenter": science.SegmenterTraining,
    "train classifier": science.ClassifierTraining,
    "eval segmenter": science.SegmenterEvaluation,
    "eval classifier": science.ClassifierEvaluation,
    "segment": science.SegmentResult,
    "classify": science.ClassifyResult,
    "prune": science.PruneResult,
    "explain": science.ExplainResult,
    "quality": science.QualityResult,
    "export segmenter": ExportSummary,
    "parity segmenter": ParityResult,
    "parity classifier": ParityResult,
    "bench segmenter": BenchResult,
    "bench classifier": BenchResult,
    "stream": StreamResult,
    "demo": DemoResult,
}


@pytest.mark.parametrize("label", RESULT_TYPES)
def test_a_result_has_the_keys_of_its_type(printed, label):
    declared = RESULT_TYPES[label]
    assert declared.__required_keys__ <= set(printed[label]) <= declared.__required_keys__ | declared.__optional_keys__
