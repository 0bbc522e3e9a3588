"""Random Keras models give Keras's own outputs, from their files to the exported model."""

import numpy as np
import pytest

import smolk
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.frontends.source import open_source
from exporters.graph import execute
from exporters.pipeline import simplify
from tests.exporters.frontends.keras.random_keras import random_model
from tests.exporters.pipeline import assert_close

TOLERANCE = 2e-4


def saved(seed, folder):
    """A model's file, some windows, and what Keras makes of them."""
    model = random_model(seed)
    model.save(path := folder / ("model.h5" if seed % 2 else "model.keras"))
    windows = np.random.default_rng(seed).normal(size=(3, *model.input_shape[1:])).astype(np.float32)
    return path, windows, np.array(model(windows))


@pytest.mark.parametrize("seed", range(24))
def test_the_rewritten_graph_gives_keras_own_outputs(seed, tmp_path):
    path, windows, expected = saved(seed, tmp_path)
    graph = simplify(open_source(path, {"tensor": True}).graph)
    assert_close(execute.run(graph, [windows]), expected, TOLERANCE)


@pytest.mark.parametrize("seed", range(24, 28))
def test_model_tflite_gives_keras_own_outputs(seed, tmp_path):
    path, windows, expected = saved(seed, tmp_path)
    smolk.export(path, tmp_path / "bundle", "float32", tensor=True)
    runner = MicroRunner((tmp_path / "bundle/model.tflite").read_bytes())
    assert_close(np.stack([runner.run([window[None]]).ravel() for window in windows]), expected, TOLERANCE)
