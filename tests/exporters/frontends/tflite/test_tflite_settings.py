"""Nothing that a .tflite states is dropped: each option, cast, range and state is translated or refused by name."""

import numpy as np
import pytest

import smolk
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.backends.tflite.writer import write_graph
from exporters.checks.original import differing_windows
from exporters.frontends.source import open_source
from exporters.graph import execute
from tests.arduino.resolver.cases import Builder
from tests.exporters.backends.tflite.reference.cases import extreme, prelu
from tests.exporters.pipeline import in_micro, in_native, port_of
from tinyml_smolk.errors import InputError

SHAPE = (1, 16)
SIGNAL = np.float32([[0, 0.3, -0.3, 2.7] * 4])


def opened(b, tmp_path, **options):
    (path := tmp_path / "model.tflite").write_bytes(b.content())
    return open_source(path, {"tensor": True}, **options)


def started():
    b = Builder("float32", 0)
    return b, b.input(SHAPE, None)


def cast_and_back(dtype):
    b, x = started()
    b.operator("CAST", [b.operator("CAST", [x], b.tensor(SHAPE, dtype))], b.tensor(SHAPE, np.float32))
    return b


def test_a_cast_to_bool_is_right(tmp_path):
    np.testing.assert_array_equal(execute.run(opened(cast_and_back(np.bool_), tmp_path).graph, [SIGNAL]), SIGNAL != 0)


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64])
def test_a_cast_to_integers_is_refused(dtype, tmp_path):
    with pytest.raises(InputError, match=f"CAST .* rounds the signal to {dtype.__name__}"):
        opened(cast_and_back(dtype), tmp_path)


def test_an_option_that_no_translator_reads_is_refused_by_name_unless_it_is_the_default(tmp_path):
    def dense(**options):
        b, x = started()
        operands = [x, *b.weights_and_bias((4, 16), 0, 1, False)]
        b.operator("FULLY_CONNECTED", operands, b.tensor((1, 4), np.float32), "FullyConnectedOptions", **options)
        return b

    assert opened(dense(weightsFormat=0, keepNumDims=True), tmp_path).graph.output.shape == (1, 4)
    with pytest.raises(InputError, match="its option weightsFormat cannot"):
        opened(dense(weightsFormat=1), tmp_path)


def test_an_input_that_no_translator_reads_is_refused(tmp_path):
    b, x = started()
    b.operator("RELU6", [x, b.floats(np.ones(1))], b.tensor(SHAPE, np.float32))
    with pytest.raises(InputError, match="its input 2 cannot"):
        opened(b, tmp_path)


@pytest.mark.parametrize("kind", ["ASSIGN_VARIABLE", "SVDF"])
def test_a_stateful_file_is_refused_by_that_word(kind, tmp_path):
    b, x = started()
    state = b.tensor(SHAPE, np.float32)
    b.graph.tensors[state].isVariable = kind == "SVDF"
    b.operator(kind, [state, x], b.tensor(SHAPE, np.float32))
    if kind == "ASSIGN_VARIABLE":
        b.graph.operators[0].outputs = []
    with pytest.raises(InputError, match=f"is stateful.*{kind}.*stateful=False"):
        opened(b, tmp_path)


@pytest.mark.parametrize("zero_point", [-128, -20])
def test_a_range_that_cuts_an_activation_stays_in_float(zero_point, tmp_path):
    b, step = Builder("int8", 0), 0.002
    operands = [b.input(SHAPE, (0.05, 0)), *b.weights_and_bias((32, 16), 0, 0.05, False)]
    b.operator("FULLY_CONNECTED", operands, b.activation((1, 32), (step, zero_point)), "FullyConnectedOptions")
    levels = MicroRunner(b.content()).run(b.inputs).astype(int)
    assert {-128, 127} <= set(levels.flat)
    found = execute.run(opened(b, tmp_path).graph, [np.float32(0.05 * b.inputs[0])])
    np.testing.assert_allclose(found, (levels - zero_point) * step, atol=step)


def test_a_range_that_cuts_is_no_quantisation_error(tmp_path):
    b = Builder("int8", 0)
    operands = [b.input(SHAPE, (0.05, 0)), *b.weights_and_bias((32, 16), 0, 0.05, False)]
    b.operator("FULLY_CONNECTED", operands, b.activation((1, 32), (0.002, -20)), "FullyConnectedOptions")
    (path := tmp_path / "model.tflite").write_bytes(b.content())
    result = smolk.parity(smolk.export(path, tmp_path / "bundle"), "random", windows=8)
    assert result["windows_unlike_original"] == 0
    assert result["output_drift"] < 0.05


@pytest.mark.parametrize("options", [{}, {"halfPixelCenters": True}, {"alignCorners": True}])
def test_a_nearest_resize_keeps_the_files_bytes(options, tmp_path):
    b, encoding = Builder("int8", 0), (0.05, 0)
    operands = [b.input((1, 1, 14, 2), encoding), b.integers([1, 46])]
    wider = b.activation((1, 1, 46, 2), encoding)
    b.operator("RESIZE_NEAREST_NEIGHBOR", operands, wider, "ResizeNearestNeighborOptions", **options)
    b.operator("RELU", [wider], b.activation((1, 1, 46, 2), encoding))
    graph = opened(b, tmp_path, keep_scales=True).quantised
    port = port_of(graph.inputs[0])
    assert differing_windows(b.content(), write_graph(graph), port, port.decode(b.values((4, *port.shape)))) == 0


def test_a_range_between_float_layers_stays(tmp_path):
    b, x = started()
    levels = b.operator(
        "QUANTIZE", [b.operator("NEG", [x], b.tensor(SHAPE, np.float32))], b.tensor(SHAPE, np.int8, [0.01])
    )
    b.operator("DEQUANTIZE", [levels], b.tensor(SHAPE, np.float32))
    np.testing.assert_allclose(execute.run(opened(b, tmp_path).graph, [SIGNAL]), (-SIGNAL).clip(-1.28), atol=1e-6)


@pytest.mark.parametrize("kind", ["GREATER", "GREATER_EQUAL", "LESS", "LESS_EQUAL", "EQUAL", "NOT_EQUAL"])
def test_a_threshold_a_running_sum_and_a_unit_length_give_tflite_micros_values(kind, tmp_path):
    b, x = started()
    truth = b.operator(kind, [x, b.floats(np.zeros(1))], b.tensor(SHAPE, np.bool_))
    chosen = b.operator("SELECT_V2", [truth, x, b.floats(np.ones(SHAPE))], b.tensor(SHAPE, np.float32))
    sums = b.operator("CUMSUM", [chosen, b.integers(1)], b.tensor(SHAPE, np.float32), "CumsumOptions", reverse=True)
    b.operator("L2_NORMALIZATION", [sums], b.tensor(SHAPE, np.float32), "L2NormOptions")
    found = execute.run(opened(b, tmp_path).graph, [SIGNAL])
    np.testing.assert_allclose(found, MicroRunner(b.content()).run([SIGNAL]), atol=1e-6)


@pytest.mark.parametrize("family", [extreme, prelu])
def test_minimum_maximum_and_prelu_keep_the_files_bytes(family, tmp_path):
    for seed in range(12):
        family(b := Builder("int8", seed))
        graph = opened(b, tmp_path, keep_scales=True).quantised
        port = port_of(graph.inputs[0])
        windows = port.decode(np.resize(np.arange(-128, 128, dtype=np.int8).repeat(8), (32, *port.shape)))
        windows = np.concatenate([windows, port.decode(b.values(windows.shape))])
        assert differing_windows(b.content(), write_graph(graph), port, windows) == 0
    np.testing.assert_array_equal(in_native(graph, windows[-2:]), in_micro(graph, windows[-2:]))
