"""The firmware reads probabilities and predictions from an output as the task records do."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.device_bench.toys import toy_bundle
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

CASES = {
    "mask of logits": SignalSpec("segmentation", 32, 64, returns="logits", thresholds=(0.9,)),
    "label's logarithm": SignalSpec("multilabel", 32, 64, classes=("a",), returns="log_probabilities"),
    "two classes": SignalSpec("classification", 32, 64, classes=("a", "b"), returns="logits", thresholds=(0.99,)),
    "classes last": SignalSpec("delineation", 32, 8, classes=tuple("abc"), returns="logits", output_channels_last=True),
    "signal": SignalSpec("signal", 32, 8, classes=("a", "b"), output_length=4),
}


@pytest.mark.parametrize("spec", CASES.values(), ids=list(CASES))
def test_values_and_predictions_equal_pythons(spec, tmp_path):
    if not (compiler := shutil.which("cc")):
        pytest.skip("there is no C compiler")
    folder, task = toy_bundle(tmp_path, spec).sketch_path / "src", task_of(spec)
    sources = [Path(__file__).with_name("read_outputs.c"), "core/outputs.c", "model/signal_constants.c"]
    flags = ["-std=gnu11", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-I."]
    subprocess.run([compiler, *flags, *sources, "-lm", "-o", "outputs.so"], cwd=folder, check=True)
    read = ctypes.CDLL(str(folder / "outputs.so")).read_position
    sizes = np.geomspace(0.01, 300, 60)[:, None]
    outputs = (sizes * np.random.default_rng(0).normal(size=(60, task.length(spec) * task.width(spec)))).astype("f")
    values, labels = np.zeros((60, task.length(spec), task.width(spec)), "f"), np.zeros((60, task.length(spec)))
    for window, position in np.ndindex(labels.shape):
        labels[window, position] = read(outputs[window].ctypes, position, values[window, position].ctypes)
    np.testing.assert_allclose(values, task.results(outputs.astype(float), spec), atol=3e-7)
    assert np.all(labels == (task.decide(outputs, spec).reshape(labels.shape) if task.has_labels else -1))
