"""Keras's attention layers become one operator each, from a .keras file and from TensorFlow's converter alike."""

import numpy as np
import pytest
from keras import layers as L

from exporters.frontends.source import open_source
from exporters.graph import execute, ops
from exporters.pipeline import simplify
from tests.exporters.frontends.keras import keras_models as models
from tests.exporters.frontends.tflite.test_tflite_files import converted, noise
from tests.exporters.pipeline import assert_close


def three_kinds():
    def body(x):
        x = x + L.MultiHeadAttention(2, 3)(x, x)
        x = x + L.MultiHeadAttention(2, 3)(x, x, use_causal_mask=True)
        return L.Dense(2)(L.GlobalAveragePooling1D()(L.Attention(use_scale=True)([x, x])))

    return models.wired((12, 4), body)


@pytest.mark.parametrize("suffix", [".keras", ".tflite"])
def test_no_scores_are_stored(suffix, tmp_path):
    (model, content), path = converted(three_kinds), tmp_path / f"model{suffix}"
    if suffix == ".keras":
        model.save(path)
    else:
        path.write_bytes(content)
    graph = simplify(open_source(path, {"rate_hz": 50, "time_axis": 1, "task": "regression"}).graph)
    assert [type(node) for node in graph.nodes if isinstance(node, ops.Attention | ops.MatMul)] == [ops.Attention] * 3
    windows = noise((12, 4), 2)
    assert_close(execute.run(graph, [windows]), np.array(model(windows)), 1e-4)
