"""The native float convolutions at the edges of their blocks and tiles."""

import pytest
import torch
from torch import nn

from exporters.backends.native.program import plan_program
from tests.exporters import pipeline
from tests.exporters.pipeline import Lambda


@pytest.mark.parametrize(("time", "half_input"), [(13, False), (149, False), (150, True)])
def test_each_kernel_equals_onnx_runtime(time, half_input):
    layers = [
        nn.Conv2d(1, 1, (5, 1)),
        nn.Conv2d(1, 3, (5, 1)),
        nn.Conv2d(1, 2, (2, 3), (2, 3), (2, 7), (3, 2)),
        nn.Sequential(nn.Conv2d(1, 6, 2), nn.ReLU(), nn.Conv2d(6, 4, (1, 3), (1, 2), (0, 2), groups=2)),
        nn.Conv2d(1, 2, (2, time - 1), padding=(1, 0)),
        nn.Conv2d(1, 1, (1, 16), (1, 8), (0, 50)),
    ]
    network = Lambda(lambda x, *layers: torch.cat([layer(x).flatten(1) for layer in layers], 1), *layers)
    case = pipeline.imported(network, (1, 1, 5, time))
    graph = pipeline.converted(case, "float16" if half_input else "float32")
    source = plan_program(graph, half_input).source()[0]
    assert all(f"sm_{kernel}_f32(" in source for kernel in ("mix_rows", "conv", "dense", "fir"))
    outputs = pipeline.in_native(graph, case.windows[:2], half_input)
    pipeline.assert_close(outputs, case.reference[:2], 2e-3 if half_input else 1e-5)


def test_rows_of_odd_length_stay_float32_since_they_could_not_be_word_aligned():
    case = pipeline.imported(nn.Conv2d(1, 1, (5, 1)), (1, 1, 5, 13))
    assert not plan_program(pipeline.converted(case, "float16"), half_input=True).half_input
