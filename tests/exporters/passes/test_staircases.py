import numpy as np
import pytest

from exporters.graph import Graph, Window, execute, ops
from exporters.passes.staircases import average_runs_first


def filtered(samples, channels, stride, pads, run=4, spoiled=False):
    random = np.random.default_rng(0)
    signal = ops.Input((), (1, 2, samples, channels), "x")
    weights = random.normal(size=(2, 6, 1, 16, channels)).repeat(run, axis=3)
    weights[:, 0, 0, 0] += spoiled
    window = Window(stride=(1, stride), pads=((0, 0), pads))
    banks = [ops.conv(signal, own, random.normal(size=6), window) for own in weights]
    return Graph((signal,), ops.concat(banks, 3)), [random.normal(size=(2, *signal.shape[1:])).astype(np.float32)]


@pytest.mark.parametrize("samples", [200, 201, 202, 203])
@pytest.mark.parametrize("channels, stride, pads", [(1, 8, (28, 28)), (3, 4, (0, 0)), (1, 2, (6, 1)), (2, 4, (60, 0))])
def test_the_function_stays_the_same(samples, channels, stride, pads):
    graph, inputs = filtered(samples, channels, stride, pads)
    rewritten = average_runs_first(graph)
    assert [node.shape for node in rewritten.output.inputs] == [node.shape for node in graph.output.inputs]
    np.testing.assert_allclose(execute.run(rewritten, inputs), execute.run(graph, inputs), atol=1e-3)


def test_kernels_share_one_average_and_shrink_by_their_runs():
    first, second = average_runs_first(filtered(200, 1, 8, (28, 28))[0]).output.inputs
    assert first.source is second.source
    assert (first.window.kernel, first.window.stride) == ((1, 16), (1, 2))


@pytest.mark.parametrize("stride, pads, spoiled", [(8, (28, 28), True), (1, (0, 0), False), (8, (27, 29), False)])
def test_runs_that_are_uneven_or_out_of_step_are_left_alone(stride, pads, spoiled):
    graph, _ = filtered(200, 1, stride, pads, spoiled=spoiled)
    assert average_runs_first(graph).output is graph.output
