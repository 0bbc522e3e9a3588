"""Follows the README and each page of the guide, in a folder of synthetic inputs."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import cmake
import numpy as np
import pytest
import torch
import typer
from torch import nn

from smolk_cli.main import app
from tests.tinyml_smolk.datasets.ecg_folders import write_cinc
from tests.tinyml_smolk.pulses import steady_pulse, times
from tests.tinyml_smolk.runs import run, write_run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs/guide").glob("*.md"))]
NEED_A_BOARD_OR_BROWSER = {"doctor", "flash", "view"}
INSTALLERS = {"make", "source"}
# These come last, so they override the page's own.
SHORTER = {
    "bench": ["--port", "virtual", "--windows", "2"],
    "compare": ["--windows", "2"],
    "parity": ["--windows", "8"],
    "stream": ["--port", "virtual", "--seconds", "40"],
    "train": ["--steps", "2"],
}
FINGER_S = 125  # four 30 s windows are the least that an export calibrates on
ARTIFACTS_S = ((12, 15), (31, 34))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]
    return [line for line in lines if line[0] not in INSTALLERS]


def write_finger(folder, name, bpm):
    time, pulse = times(FINGER_S), steady_pulse(FINGER_S, bpm)
    for start, end in ARTIFACTS_S:
        pulse += 6 * np.sin(13 * time) * ((start <= time) & (time < end))
    table = np.column_stack([time, 90_000 + 300 * pulse])
    np.savetxt(folder / f"{name}.csv", table, "%.2f", ",", header="time_s,ppg", comments="")
    np.savetxt(folder / f"{name}.labels.csv", ARTIFACTS_S, "%d", ",", header="start,end", comments="")


def write_classifier(path, channels):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv1d(channels, 4, 8, 8), nn.ReLU(), nn.Flatten(), nn.Linear(32, 3), nn.Softmax(1))
    torch.onnx.export(network.eval(), (torch.zeros(1, channels, 64),), path, dynamo=False)
    return network


def write_own_models(folder):
    rng = np.random.default_rng(0)
    windows, raw = rng.normal(512, 80, (2, 100, 1, 64)).astype(np.float32)
    scaled = (raw - raw.mean(-1, keepdims=True)) / raw.std(-1, keepdims=True)
    network = write_classifier(folder / "mine.onnx", channels=1)
    np.save(folder / "windows.npy", windows)
    np.save(folder / "raw.npy", raw)
    np.save(folder / "expected.npy", network(torch.from_numpy(scaled)).detach().numpy())
    write_classifier(folder / "gestures.onnx", channels=6)
    np.save(folder / "gestures.npy", rng.normal(size=(100, 6, 64)).astype(np.float32))


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Writes the files that the pages ask their reader to bring."""
    folder = tmp_path_factory.mktemp("inputs")
    write_finger(folder, "finger", bpm=70)
    write_finger(folder, "second", bpm=85)
    write_run(folder / "run.csv", run(seconds=70))
    write_own_models(folder)
    write_cinc(folder / "training2017", "NAO" * 12, seconds=12)
    return folder


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_commands_and_code_work(page, inputs, smolk, bundle_of, tmp_path, monkeypatch):
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", cmake.CMAKE_BIN_DIR, prepend=os.pathsep)
    assert commands(page)
    for program, *arguments in commands(page):
        if program != "smolk":
            subprocess.run([program, *arguments], check=True)
        elif arguments[0] in NEED_A_BOARD_OR_BROWSER:
            typer.main.get_command(app).commands[arguments[0]].make_context(arguments[0], arguments[1:])
        elif arguments == ["export", "ppg-live", "--out", "bundle"] and page.stem != "README":
            shutil.copytree(bundle_of("ppg-live").path, "bundle")  # the README's test has run this line
        else:
            outcome = smolk(*arguments, *SHORTER.get(arguments[0], []))
            assert outcome.code == 0, f"smolk {shlex.join(arguments)}\n{outcome.out}{outcome.err}"
    for code in blocks(page, "python"):
        exec(code, {})
    for code in blocks(page, "c"):
        compiler = ["cc", "-fsyntax-only", "-Wall", "-Werror", "-Ibundle/library/src", "-xc", "-"]
        subprocess.run(compiler, input=code, text=True, check=True)
