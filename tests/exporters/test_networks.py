"""Whole networks, from both PyTorch exporters, on both engines."""

import numpy as np
import pytest

from exporters.backends.fitting import tflm_arena_bytes
from exporters.backends.native.program import plan_program, with_half_concats
from exporters.backends.tflite.cmsis_layout import for_cmsis
from exporters.backends.tiling import tile_to_fit
from tests.exporters import pipeline
from tests.exporters.networks import NETWORKS


def case_of(name):
    build, shape = NETWORKS[name]
    return pipeline.imported(build(), shape)


@pytest.mark.parametrize("name", NETWORKS)
def test_int8_and_float16(name):
    case = case_of(name)
    pipeline.check_int8(case)
    pipeline.check_float(case, "float16")


@pytest.mark.parametrize("name", ["separable", "unet", "resnet", "tcn", "recurrent"])
@pytest.mark.parametrize("options", [{"dynamo": True}, {"opset": 13}, {"opset": 20}], ids=str)
def test_either_exporter_and_any_opset(name, options):
    build, shape = NETWORKS[name]
    model = pipeline.to_onnx(pipeline.as_if_trained(build()), shape, **options)
    assert pipeline.imported(model, shape).graph.macs > 0


@pytest.mark.parametrize("name", ["separable", "unet", "resnet", "tcn", "mixed bank"])
def test_tiling_saves_memory_and_changes_no_byte(name):
    build, shape = NETWORKS[name]
    case = pipeline.imported(build(), (*shape[:2], 8192), count=2)
    graph = pipeline.converted(case, "int8")
    budget = tflm_arena_bytes(graph) * 3 // 4
    tiled, arena = tile_to_fit(graph, budget, tflm_arena_bytes)
    assert arena <= budget
    expected = pipeline.in_micro(graph, case.windows)
    np.testing.assert_array_equal(pipeline.in_micro(for_cmsis(tiled), case.windows), expected)
    if name == "unet":
        np.testing.assert_array_equal(pipeline.in_native(tiled, case.windows[:1]), expected[:1])


def test_a_fused_bank_stores_no_activations():
    program = plan_program(pipeline.converted(case_of("mixed bank"), "int8"))
    assert len(program.layers) == 1
    assert program.arena_bytes < 15 * 701


def test_long_filters_run_after_the_mix_of_leads():
    short_first = 2 * (6 * 64 * 8 + 2 * 6 * 64)
    long_last = 2 * 2 * (6 * 256 + 64 * 96)
    assert case_of("lead mixer").graph.macs == short_first + long_last + 128 * 8 + 128 * 3


@pytest.mark.parametrize("name", ["lead mixer", "unet"])
def test_holding_the_window_and_concatenations_as_float16_costs_little_accuracy(name):
    case = case_of(name)
    graph = with_half_concats(pipeline.converted(case, "float16"))
    assert any(node.half for node in graph.nodes) == (name == "unet")
    outputs = pipeline.in_native(graph, case.windows[:2], half_input=True)
    pipeline.assert_close(outputs, case.reference[:2], 2e-3)
