"""Float .tflite files give TensorFlow's outputs, and int8 ones give TFLite Micro's bytes."""

import functools
import random

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers as L

import smolk as api
from exporters.backends.tflite.writer import write_graph
from exporters.checks.original import differing_windows
from exporters.frontends.source import open_source
from exporters.frontends.tflite.schema import new_table, operator_names, pack, schema, unpack
from exporters.frontends.tflite.shape_inference import open_tflite
from exporters.frontends.tflite.to_onnx import to_onnx
from exporters.graph import Graph, Quantisation, ops
from exporters.quiet import captured_output
from tests.exporters import int8_networks
from tests.exporters.frontends.keras import keras_models as models
from tests.exporters.pipeline import assert_close, in_micro, in_native, port_of
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.onnx_model import open_session, run_session


def noise(shape, count):
    return np.random.default_rng(0).normal(size=(count, *shape)).astype(np.float32)


def decoder():
    def body(x):
        skip = L.Conv1D(4, 3, padding="same", activation="elu")(x)
        up = L.Conv1DTranspose(4, 5, strides=2, padding="same")(L.MaxPooling1D()(skip))
        return L.Conv1D(1, 1, activation="sigmoid")(L.Concatenate()([up, skip]))

    return models.wired((48, 1), body)


def loops():
    return models.chain((10, 3), L.Bidirectional(L.LSTM(4, return_sequences=True)), L.GRU(5), L.Dense(2))


@functools.cache
def converted(build, ends=None, batch=1, per_channel=True):
    """`ends` is the type of an int8 model's input and output; without it the model stays in float."""
    model = models.made(build)
    shape = model.input_shape[1:]
    signal = keras.Input(shape, batch_size=batch)
    with captured_output():
        converter = tf.lite.TFLiteConverter.from_keras_model(keras.Model(signal, model(signal)))
        if ends:
            converter.optimizations = [tf.lite.Optimize.DEFAULT]
            converter.representative_dataset = lambda: ([window[None]] for window in noise(shape, 8))
            converter.inference_input_type = converter.inference_output_type = tf.as_dtype(ends)
            converter._experimental_disable_per_channel_quantization_for_dense_layers = not per_channel
        return model, converter.convert()


def written(tmp_path, content):
    (path := tmp_path / "model.tflite").write_bytes(content)
    return path


@pytest.mark.parametrize(("build", "batch"), [(models.attention, None), (models.residual, None), (loops, 1)])
def test_a_float_file_gives_the_models_outputs(build, batch, tmp_path):
    model, content = converted(build, batch=batch)
    session, windows = open_session(to_onnx(open_tflite(written(tmp_path, content)))), noise(model.input_shape[1:], 2)
    assert_close(np.concatenate([run_session(session, [window]) for window in windows]), np.array(model(windows)), 1e-5)


def simple_loop():
    return models.chain((6, 2), L.SimpleRNN(3, return_sequences=True), L.Flatten())


def test_a_loop_whose_shapes_are_left_open_gives_the_models_outputs(tmp_path):
    """Older converters, given any batch, state 1 for the length of a loop's history."""
    model, content = converted(simple_loop)
    stored = unpack(content)
    graph = stored.subgraphs[0]
    history = graph.tensors[graph.operators[operator_names(stored).index("WHILE")].outputs[2]]
    assert list(history.shape) == [6, 1, 3]
    history.shape, history.shapeSignature = [1, 1, 3], [-1, -1, 3]
    session, windows = open_session(to_onnx(open_tflite(written(tmp_path, pack(stored))))), noise((6, 2), 2)
    assert_close(np.concatenate([run_session(session, [window]) for window in windows]), np.array(model(windows)), 1e-5)


@pytest.mark.parametrize(
    ("build", "ends", "per_channel"),
    [(models.classifier, "uint8", False), (models.residual, "float32", True), (decoder, "int8", True)],
)
def test_an_int8_file_gives_its_own_bytes_on_both_engines(build, ends, per_channel, tmp_path):
    model, content = converted(build, ends, per_channel=per_channel)
    source, windows = open_source(written(tmp_path, content), {}, keep_scales=True), noise(model.input_shape[1:], 200)
    graph = source.quantised
    assert differing_windows(source.original, write_graph(graph), port_of(graph.inputs[0]), windows) == 0
    np.testing.assert_array_equal(in_native(graph, windows[:3]), in_micro(graph, windows[:3]))


@pytest.mark.parametrize("seed", range(20))
def test_a_mean_rounds_as_tflite_micros_does_for_every_sum(seed, tmp_path):
    draw = random.Random(seed)
    count, zero = draw.choice([3, 7, 16, 25, 49, 60]), draw.choice([-128, draw.randint(-60, 60)])
    signal = ops.Input((), (1, 1, count, 255 * count + 1), "x", Quantisation(float(np.float32(0.05)), zero))
    scale = float(np.float32(0.05 * draw.choice([1, draw.uniform(0.1, 1.2)])))
    stand_in = ops.Gather(
        (signal,), (1, 1, 1, signal.shape[3]), "y", Quantisation(scale, zero), axis=2, index=np.int32([2])
    )
    model = unpack(write_graph(Graph((signal,), stand_in)))
    model.operatorCodes[0].builtinCode = model.operatorCodes[0].deprecatedBuiltinCode = schema.BuiltinOperator.MEAN
    mean = model.subgraphs[0].operators[0]
    mean.builtinOptions = new_table("ReducerOptions", keepDims=True)
    mean.builtinOptionsType = schema.BuiltinOptions.ReducerOptions
    every_sum = (np.arange(signal.shape[3]) + np.arange(count)[:, None]) // count - 128
    graph = open_source(written(tmp_path, content := pack(model)), {}, keep_scales=True).quantised
    assert differing_windows(content, write_graph(graph), port_of(signal), [port_of(signal).decode(every_sum)]) == 0


def test_an_int8_file_needs_no_flags_and_is_no_signal(tmp_path, smolk):
    path, bundle = written(tmp_path, converted(models.classifier, "uint8", per_channel=False)[1]), tmp_path / "b"
    assert smolk("export", path, "--out", bundle).code == 0
    assert "FULLY_CONNECTED" in operator_names(unpack((bundle / "model.tflite").read_bytes()))
    result = api.bench(bundle, "random", port="virtual", windows=2)
    assert result["bit_exact"] and result["synthetic"] and result["failures"] == []
    np.save(own := tmp_path / "own.npy", noise((50, 3), 4))
    assert api.parity(bundle, own)["windows_unlike_original"] == 0
    np.save(turned := tmp_path / "turned.npy", noise((3, 50), 4))
    for arguments in (("parity", "--data", turned), ("parity", "--data", "synthetic"), ("stream", "--port", "virtual")):
        assert smolk(arguments[0], bundle, *arguments[1:]).code == 2


def test_parity_fails_if_the_bytes_are_not_the_files(tmp_path):
    bundle = api.export(written(tmp_path, converted(decoder, "int8", per_channel=True)[1]), tmp_path / "b")
    model = unpack(bundle.tflite_path.read_bytes())
    last = next(
        o
        for o, name in zip(model.subgraphs[0].operators[::-1], operator_names(model)[::-1], strict=True)
        if "CONV" in name
    )
    model.subgraphs[0].tensors[last.outputs[0]].quantization.scale = [1.0]
    bundle.tflite_path.write_bytes(pack(model))
    assert "bytes differ" in api.parity(bundle, "random")["failures"][0]


def test_with_a_rate_an_int8_file_is_a_signal_model_and_can_return_to_float(tmp_path):
    model, content = converted(models.classifier, "uint8", per_channel=False)
    source = open_source(written(tmp_path, content), {"rate_hz": 50}, keep_scales=True)
    assert (source.spec.window, source.spec.interleave, source.spec.tensor_shape) == (50, 3, ()) and source.quantised
    session, windows = open_session(open_source(written(tmp_path, content), {"rate_hz": 50}).onnx), noise((50, 3), 2)
    assert_close(np.concatenate([run_session(session, [window]) for window in windows]), np.array(model(windows)), 0.02)


def test_a_damaged_file_is_refused_in_one_line(tmp_path):
    content = converted(decoder, "int8", per_channel=True)[1]
    for damaged in (b"", b"no model", content[:40], content[: len(content) // 2], content[:-200]):
        with pytest.raises(InputError, match="not a whole TFLite model"):
            open_source(written(tmp_path, damaged), {})


@pytest.mark.parametrize("name", int8_networks.NAMES)
def test_whole_networks_keep_their_bytes(name, tmp_path, request):
    path = written(tmp_path, int8_networks.content_of(name, request))
    result = api.parity(api.export(path, tmp_path / "b"), "random", windows=4)
    assert result["windows_unlike_original"] == 0 and result["failures"] == []
