"""The graphs that the quantiser makes, and how they are read back."""

import numpy as np
import pytest
import torch

from exporters.backends.native.fixed_point import activation_table
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.backends.tflite.reference.rounding import high_product, multiplier_and_shift
from exporters.backends.tflite.writer import write_graph
from exporters.frontends.tflite.schema import pack, schema, unpack
from exporters.frontends.tflite.to_graph import read_rewritten
from exporters.graph import Graph, Quantisation, ops
from tests.exporters import pipeline
from tinyml_smolk.errors import InputError


def one_operator(operator, source, result, shape=(1, 1, 64, 4), **fields):
    port = ops.Input((), shape, "x", source)
    return Graph((port,), operator((port,), shape, "my layer", result, **fields))


@pytest.mark.parametrize("builtin", ["BATCH_MATMUL", "REVERSE_V2", "SPACE_TO_BATCH_ND", "FULLY_CONNECTED"])
def test_an_operator_that_the_board_lacks_is_refused_by_name(builtin):
    model = unpack(write_graph(one_operator(ops.Tanh, None, None)))
    model.operatorCodes[0].builtinCode = getattr(schema.BuiltinOperator, builtin)
    model.operatorCodes[0].deprecatedBuiltinCode = 0
    with pytest.raises(InputError, match=f"{builtin} .*at my layer"):
        read_rewritten(pack(model))


def test_a_grouped_convolution_is_refused_since_the_library_computes_it_wrongly():
    port = ops.Input((), (1, 1, 8, 4), "x")
    with pytest.raises(InputError, match=r"CONV_2D .*at grouped"):
        read_rewritten(write_graph(Graph((port,), ops.conv(port, np.ones((2, 1, 1, 2)), name="grouped"))))


def test_log_of_a_band_power_agrees_in_every_precision():
    def forward(x, conv):
        return torch.log(torch.nn.functional.avg_pool1d(conv(x) ** 2, 16) + 1e-3)

    case = pipeline.imported(pipeline.Lambda(forward, torch.nn.Conv1d(1, 3, 5)), (1, 1, 132))
    pipeline.check_float(case)
    assert "lookup_table" in [node.kind for node in pipeline.check_int8(case).nodes]


def test_int8_log_of_zero_or_less_is_the_lowest_value():
    table = activation_table(one_operator(ops.Log, Quantisation(0.5, -3), Quantisation(0.05, 0)).output)
    by_input = np.roll(table, 128)
    assert set(by_input[:126]) == {-128}
    np.testing.assert_array_equal(by_input[126:], np.rint(np.log(0.5 * np.arange(1, 131)) / 0.05))


def kinds(graph):
    return [node.kind for node in graph.nodes if not isinstance(node, ops.Reshape | ops.Input)]


@pytest.mark.parametrize(("count", "kind"), [(1, "elu"), (2, "lookup_table")])
def test_elu_stays_in_int8_and_a_run_of_them_is_one_table(count, kind):
    case = pipeline.imported(torch.nn.Sequential(torch.nn.Conv1d(1, 2, 3), *[torch.nn.ELU()] * count), (1, 1, 32))
    assert kinds(pipeline.check_int8(case)) == ["conv", kind, "transpose"]


def test_scaling_a_channels_last_input_needs_no_transpose():
    def forward(x, conv):
        return conv((x * torch.tensor([0.5, 1.0, 2.0]) + 0.1).transpose(1, 2)).mean(2)

    case = pipeline.imported(pipeline.Lambda(forward, torch.nn.Conv1d(3, 4, 3, padding=1)), (1, 32, 3))
    assert "transpose" not in kinds(pipeline.check_int8(case))


@pytest.mark.parametrize(("gain", "requantised"), [(1.5, False), (20, True)])
def test_a_skip_connection_shares_its_concatenations_scale_if_that_is_near_its_own(gain, requantised):
    def forward(x, first, inner):
        skip = first(x)
        return torch.cat([skip, inner(skip)], 1)

    inner = torch.nn.Conv1d(1, 1, 1, bias=False)
    torch.nn.init.constant_(inner.weight, gain)
    case = pipeline.imported(pipeline.Lambda(forward, torch.nn.Conv1d(1, 1, 3), inner), (1, 1, 32))
    assert ("requantise" in kinds(pipeline.check_int8(case))) == requantised


def test_the_error_is_no_larger_than_that_of_tensorflows_converter():
    import tensorflow as tf

    torch.manual_seed(0)
    layers = [torch.nn.Conv1d(1, 8, 5), torch.nn.Conv1d(8, 8, 5), torch.nn.Conv1d(8, 1, 5)]
    network = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2])
    case = pipeline.imported(network, (1, 1, 64), count=32)
    windows = case.windows.reshape(-1, 1, 64, 1)

    @tf.function(input_signature=[tf.TensorSpec((1, 64, 1))], autograph=False)
    def same_network(x):
        for layer in layers:
            x = tf.nn.conv1d(x, layer.weight.detach().numpy().T, 1, "VALID") + layer.bias.detach().numpy()
            x = x if layer is layers[-1] else tf.nn.relu(x)
        return x

    converter = tf.lite.TFLiteConverter.from_concrete_functions([same_network.get_concrete_function()], same_network)
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([window] for window in windows)
    runner = MicroRunner(converter.convert())
    theirs = np.stack([runner.run([window]).ravel() for window in windows])
    graph = pipeline.converted(case, "int8")
    ours = pipeline.port_of(graph.output).decode(pipeline.in_micro(graph, case.windows))
    our_error, their_error = (np.sqrt(np.mean((outputs - case.reference) ** 2)) for outputs in (ours, theirs))
    assert 0 < our_error <= their_error < 0.1 * case.reference.std()


@pytest.mark.parametrize(("operator", "fields"), [(ops.Relu, {}), (ops.LeakyRelu, {"alpha": 0.25})])
def test_the_desktop_interpreter_rounds_ties_as_the_arduino_library_does(operator, fields):
    """The library divides scales in double precision. Some releases of TFLite Micro did so in single."""
    for scale in np.linspace(0.01, 0.1, 20, dtype=np.float32).tolist():
        result = float(np.float32(scale / 0.7))
        node = one_operator(operator, Quantisation(scale, 0), Quantisation(result, 0), **fields).output
        multiplier, _ = multiplier_and_shift(scale / result)
        assert activation_table(node)[:128].tolist() == [high_product(steps, multiplier) for steps in range(128)]


@pytest.mark.parametrize("scale", [0.003, 0.05, 0.7])
def test_softmax_is_bit_exact_at_any_scale(scale):
    graph = one_operator(
        ops.Softmax, Quantisation(float(np.float32(scale)), 3), Quantisation(1 / 256, -128), (1, 1, 400, 5)
    )
    windows = np.random.default_rng(0).uniform(-128, 128, (2, 2000)) * scale
    np.testing.assert_array_equal(pipeline.in_native(graph, windows), pipeline.in_micro(graph, windows))


def test_layers_that_calibration_never_woke():
    def forward(x, dead, other, head):
        return head(torch.cat([torch.relu(dead(x) + other(x)), torch.relu(dead(x)), x], 1))

    dead = torch.nn.Conv1d(1, 2, 1)
    torch.nn.init.constant_(dead.bias, -100)
    case = pipeline.imported(
        pipeline.Lambda(forward, dead, torch.nn.Conv1d(1, 2, 1), torch.nn.Conv1d(5, 1, 1)), (1, 1, 32)
    )
    pipeline.check_int8(case)
    alone = pipeline.Lambda(lambda x, dead: torch.sigmoid(torch.relu(dead(x) + x)) * x, dead)
    pipeline.check_int8(pipeline.imported(alone, (1, 1, 32)))
