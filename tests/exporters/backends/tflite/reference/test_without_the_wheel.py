"""The commands in a process that cannot find the tflite-micro wheel, as on Windows, macOS and ARM."""

import json
import os
import subprocess
import sys

import pytest
import torch
from torch import nn

from tests.exporters.pipeline import to_onnx

# Python runs this at start-up, so it also reaches the child in which a command does its work.
HIDING = """
import os, sys
from importlib.machinery import PathFinder

class Hiding(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        assert name not in os.environ["UNWANTED"].split(), f"{name} was imported"
        return None if name == "tflite_micro" else super().find_spec(name, path, target)

sys.meta_path[sys.meta_path.index(PathFinder)] = Hiding
"""


@pytest.fixture
def without_wheel(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(HIDING)

    def run(*arguments, unwanted=""):
        path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
        command = [sys.executable, "-c", "from smolk_cli.main import main; main()", *map(str, arguments), "--json"]
        environment = os.environ | {"PYTHONPATH": path, "UNWANTED": unwanted}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_model_with_elu_gives_the_same_bundle_and_benches_bit_exact(without_wheel, smolk, tmp_path):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv1d(1, 4, 5, padding=2), nn.ELU(), nn.Conv1d(4, 1, 3, padding=1), nn.Sigmoid())
    (source := tmp_path / "elu.onnx").write_bytes(to_onnx(model.eval(), (1, 1, 64)).SerializeToString())
    export = ("export", source, "--rate", 50, "--task", "segmentation", "--calibrate", "synthetic", "--out")
    bundle, usual, page = tmp_path / "without/b", tmp_path / "with/b", tmp_path / "report.html"
    assert "ELU" in without_wheel(*export, bundle)["operators"]
    assert smolk(*export, usual).code == 0
    assert files_in(bundle) == files_in(usual)

    bench = ("bench", bundle, "--data", "synthetic", "--port", "virtual", "--windows", 3, "--report", page)
    result = without_wheel(*bench, unwanted="tensorflow.python torch")
    assert (result["interpreter"], result["bit_exact"], result["failures"]) == ("the NumPy reference", True, [])
    assert "yes, against the NumPy reference" in page.read_text(encoding="utf-8")
