"""An export loads only what its file needs."""

import subprocess
import sys

import numpy as np
import onnx
from torch import nn

from tests.exporters.pipeline import to_onnx

SLOW_TO_IMPORT = {"tensorflow", "keras", "torch", "pandas", "sklearn", "matplotlib", "scipy.signal", "scipy.stats"}


def test_an_onnx_export_imports_no_other_framework(tmp_path):
    network = nn.Sequential(nn.Conv1d(1, 4, 5), nn.ReLU(), nn.Flatten(), nn.Linear(240, 2), nn.Softmax(1))
    onnx.save(to_onnx(network.eval(), (1, 1, 64)), tmp_path / "model.onnx")
    np.save(tmp_path / "windows.npy", np.random.default_rng(0).normal(size=(16, 1, 64)).astype(np.float32))
    probe = f"""
import contextlib, sys
from smolk_cli.main import main
for kind in ("int8", "float16"):
    with contextlib.suppress(SystemExit):
        main(f"export model.onnx --rate 64 --calibrate windows.npy --precision {{kind}} --out {{kind}}".split())
print(sorted(sys.modules.keys() & {SLOW_TO_IMPORT}))
"""
    result = subprocess.run([sys.executable, "-c", probe], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert all((tmp_path / precision / "model.tflite").exists() for precision in ("int8", "float16"))
    assert result.stdout.splitlines()[-1] == "[]"
