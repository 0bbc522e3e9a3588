"""An export is held to the user's own model, run in its own framework."""

import dataclasses
import subprocess
import sys

import keras
import numpy as np
import onnx
import pytest
import tensorflow as tf
import tf_keras
import torch
from onnx import numpy_helper
from torch import nn

import smolk as api
from exporters.checks.original import check_source
from exporters.frontends import source as sources
from exporters.frontends.onnx import editing
from exporters.frontends.source import open_source
from exporters.quiet import quietly
from tinyml_smolk.errors import CheckError, InputError, SmolkWarning
from tinyml_smolk.models.onnx_model import OnnxModel

SIGNAL = {"rate_hz": 50, "task": "classification", "normalisation": "none"}
FLOAT = {"precision": "float32", **SIGNAL}


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def checked(source, model=None):
    inputs = [noise(4, *port.shape[1:]) for port in source.graph.inputs]
    return check_source(source.origin, source.module, model or source.onnx, inputs)


def with_wrong_weights(model, size):
    """The translation, as a fault in the one layer with that many weights would leave it."""
    model = editing.copied(model)
    (tensor,) = (tensor for tensor in model.graph.initializer if np.prod(tensor.dims) == size)
    tensor.CopyFrom(numpy_helper.from_array(-numpy_helper.to_array(tensor), tensor.name))
    return model


def keras_network(library=keras, batch=None, activation="relu"):
    library.utils.set_random_seed(0)
    layers, signal = library.layers, library.Input((16, 2), batch_size=batch, name="signal")
    first = layers.Conv1D(3, 3, activation=activation, name="first")(signal)
    middle = layers.Conv1D(5, 3, name="middle")(first)
    return library.Model(signal, layers.Dense(4, name="last")(layers.Flatten()(middle)))


class TorchNetwork(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.middle, self.last = nn.Conv1d(2, 3, 3), nn.Conv1d(3, 5, 3), nn.Linear(60, 4)

    def forward(self, signal):
        return self.last(self.middle(self.first(signal).relu()).flatten(1))


MIDDLE_WEIGHTS = 45


def as_onnx(module, examples, path, **options):
    with quietly():
        torch.onnx.export(module, examples, path, dynamo=False, **options)
    return path


def as_tflite(model, path, int8=False):
    with quietly():
        converter = tf.lite.TFLiteConverter.from_keras_model(model)
        if int8:
            converter.optimizations = [tf.lite.Optimize.DEFAULT]
            converter.representative_dataset = lambda: ([window] for window in noise(32, 1, 16, 2))
            converter.inference_input_type = converter.inference_output_type = tf.int8
        path.write_bytes(converter.convert())
    return path


def saved(model, path):
    with quietly():
        model.save(path) if path.suffix else model.export(path)
    return path


ORIGINALS = {
    "keras": ("Keras", lambda folder: saved(keras_network(), folder / "m.keras")),
    "tf.nn activation": ("Keras", lambda folder: saved(keras_network(activation=tf.nn.relu), folder / "m.keras")),
    "h5 with a fixed batch": ("Keras", lambda folder: saved(keras_network(batch=3), folder / "m.h5")),
    # Keras 3 would load this file too, but with another hard sigmoid.
    "keras 2": ("Keras 2", lambda folder: saved(keras_network(tf_keras, None, "hard_sigmoid"), folder / "m.h5")),
    "tflite": ("TFLite", lambda folder: as_tflite(keras_network(), folder / "m.bin")),
    "int8 tflite": ("TFLite", lambda folder: as_tflite(keras_network(), folder / "m.tflite", int8=True)),
    "onnx with a fixed batch": ("ONNX Runtime", lambda f: as_onnx(TorchNetwork(), torch.ones(3, 2, 16), f / "m")),
    "module": ("PyTorch", lambda folder: TorchNetwork()),
    "saved model": ("TensorFlow", lambda folder: saved(keras_network(), folder / "m")),
}


@pytest.mark.parametrize("kind", ORIGINALS)
def test_a_right_translation_passes_and_a_wrong_one_fails_at_its_layer(kind, tmp_path):
    runner, make = ORIGINALS[kind]
    source = open_source(make(tmp_path), SIGNAL | {"window": 16, "channels": ("a", "b")})
    right = checked(source)
    assert (right.runner, right.failure) == (runner, None)
    assert right.error < (0.1 if "int8" in kind else 1e-5)
    wrong = checked(source, with_wrong_weights(source.onnx, MIDDLE_WEIGHTS))
    assert wrong.error > 0.1 and "beyond rounding" in wrong.failure
    assert kind == "saved model" or "middle" in wrong.failure.partition("first layer that differs is")[2]


def test_a_layer_that_the_translation_dropped_is_named(tmp_path):
    source = open_source(saved(keras_network(), tmp_path / "m.keras"), SIGNAL)
    model = keras_network()
    model = keras.Model(model.input, keras.layers.ReLU(name="dropped")(model.output))
    origin = dataclasses.replace(
        source.origin, content=saved(model, tmp_path / "n.keras").read_bytes(), outputs=("dropped",)
    )
    assert checked(dataclasses.replace(source, origin=origin)).failure.endswith("differs is dropped.")


def test_a_wrong_translation_stops_the_export(tmp_path, monkeypatch):
    path, translate = as_onnx(TorchNetwork(), torch.ones(1, 2, 16), tmp_path / "m.onnx"), sources.adapt
    monkeypatch.setattr(
        sources, "adapt", lambda model, *rest: translate(with_wrong_weights(model, MIDDLE_WEIGHTS), *rest)
    )
    with pytest.raises(CheckError, match="first layer that differs is /middle/Conv"):
        api.export(path, tmp_path / "b", **FLOAT)
    assert not (tmp_path / "b").exists()


def test_parity_runs_the_original_from_the_bundle_alone(tmp_path, smolk):
    path, bundle = as_onnx(TorchNetwork(), torch.ones(1, 2, 16), tmp_path / "m.onnx"), tmp_path / "b"
    summary = smolk("export", path, "--out", bundle, "--rate", 50, "--precision", "float32", "--json").json
    assert (summary["source_runner"], summary["pytorch_error"]) == ("ONNX Runtime", None)
    path.unlink()
    result = api.parity(bundle, "random")
    assert (result["source_runner"], result["failures"]) == ("ONNX Runtime", []) and result["source_error"] < 1e-6
    opened = api.load_bundle(bundle)
    onnx.save(with_wrong_weights(onnx.load(bundle / "source.model"), MIDDLE_WEIGHTS), bundle / "source.model")
    assert "/middle/Conv" in api.parity(opened, "random")["failures"][0]


def test_an_int8_file_that_is_exported_afresh_is_compared_label_by_label(tmp_path):
    source = open_source(as_tflite(keras_network(), tmp_path / "m.tflite", int8=True), SIGNAL)
    check = checked(source)
    assert check.agreement(check.int8_outputs, source.spec) == 1
    with pytest.warns(SmolkWarning, match="0.0% of that file's labels"):
        assert check.agreement(-check.int8_outputs, source.spec) == 0


def test_several_inputs_and_outputs_are_matched_by_name(tmp_path):
    layers, fast, slow = keras.layers, keras.Input((16, 1), name="z"), keras.Input((8, 3), name="a")
    features = layers.Concatenate()([layers.Flatten()(layers.Conv1D(2, 3)(each)) for each in (fast, slow)])
    outputs = {name: layers.Dense(size, name=name)(features) for name, size in (("y", 2), ("b", 3), ("c", 1))}
    model = keras.Model({"z": fast, "a": slow}, outputs)
    for path in (
        saved(model, tmp_path / "m.keras"),
        as_tflite(keras.Model([fast, slow], list(outputs.values())), tmp_path / "m.tflite"),
        saved(model, tmp_path / "m"),
    ):
        names = "output_0,output_1" if path.suffix == ".tflite" else "y,b"
        check = checked(open_source(path, SIGNAL | {"task": "regression", "output": names}))
        assert check.failure is None and check.error < 1e-5


class Labelling(TorchNetwork):
    def forward(self, signal):
        return super().forward(signal).argmax(1)


def test_a_final_argmax_is_left_out_on_both_sides(tmp_path):
    model = keras_network(tf_keras)
    labelling = tf_keras.Model(model.input, tf.argmax(model.output, axis=-1))
    files = [
        as_onnx(Labelling(), torch.ones(1, 2, 16), tmp_path / "m.onnx"),
        as_tflite(labelling, tmp_path / "m.tflite"),
        saved(labelling, tmp_path / "m.h5"),
    ]
    for original in (*files, Labelling()):
        source = open_source(original, SIGNAL | {"window": 16, "channels": ("a", "b")})
        assert checked(source).error < 1e-5
        assert checked(source, with_wrong_weights(source.onnx, MIDDLE_WEIGHTS)).failure


@pytest.mark.parametrize("library", [keras, tf_keras])
def test_code_in_a_dropped_branch_is_not_run_and_that_is_said(library, tmp_path):
    mark, model = tmp_path / "ran", keras_network(library)
    code = library.layers.Lambda(lambda x, path=str(mark): (open(path, "w").close(), x)[1], output_shape=(4,))  # noqa: PTH123
    path = saved(library.Model(model.input, [model.output, code(model.output)]), tmp_path / "m.h5")
    mark.unlink(missing_ok=True)
    with pytest.warns(SmolkWarning, match=r"not run \(it holds a Lambda"):
        figures = checked(open_source(path, SIGNAL | {"output": "last"})).figures()
    assert figures["source_runner"] is figures["source_error"] is None and not mark.exists()


def test_a_recurrent_saved_model_with_an_open_batch_is_read(tmp_path):
    model = keras.Sequential([keras.Input((6, 2)), keras.layers.LSTM(3)])
    assert checked(open_source(saved(model, tmp_path / "m"), SIGNAL)).error < 1e-5


def test_a_saved_model_that_writes_a_file_is_refused_unrun(tmp_path):
    def serve(x):
        tf.io.write_file(str(tmp_path / "ran"), "")
        return x + 1

    module = tf.Module()
    module.serve = tf.function(serve, input_signature=[tf.TensorSpec((1, 8))], autograph=False)
    tf.saved_model.save(module, tmp_path / "m", signatures=module.serve)
    with pytest.raises(InputError, match="WriteFile"):
        open_source(tmp_path / "m", SIGNAL)
    assert not (tmp_path / "ran").exists()


def test_an_onnx_file_is_checked_without_tensorflow_or_torch(tmp_path):
    path = as_onnx(TorchNetwork(), torch.ones(1, 2, 16), tmp_path / "m.onnx")
    script = f"""
import sys, numpy
from exporters.checks.original import check_source
from exporters.frontends.source import open_source
source = open_source({str(path)!r}, {SIGNAL})
assert check_source(source.origin, None, source.onnx, [numpy.ones((1, 2, 16), "f4")]).runner
assert not sys.modules.keys() & {{"tensorflow", "torch", "keras"}}
"""
    subprocess.run([sys.executable, "-c", script], check=True)


class TwoSignals(TorchNetwork):
    def forward(self, ppg, motion, scale=1.0):
        scores = super().forward(torch.cat([ppg, motion], 1)) * scale
        return {"scores": scores, "level": scores.mean(1, keepdim=True)}


def test_a_module_with_several_inputs_takes_examples(tmp_path):
    with pytest.raises(InputError, match=r"example_inputs=\(ppg, motion\)"):
        api.export(TwoSignals(), tmp_path / "b", window=16, **FLOAT)
    examples = (torch.ones(2, 1, 16), np.ones((2, 1, 16)), 3.0)
    manifest = api.export(TwoSignals(), tmp_path / "b", example_inputs=examples, output="scores", **FLOAT).manifest
    assert manifest.inputs[0].shape == (1, 2, 16) and manifest.details["pytorch_error"] < 1e-5
    windows = torch.tensor(noise(3, 2, 16))
    expected = TwoSignals()(windows[:, :1], windows[:, 1:], 3.0)["scores"].detach()
    np.testing.assert_allclose(OnnxModel(tmp_path / "b/model.onnx").predict(windows.numpy()), expected, atol=1e-5)


class WithState(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 3, batch_first=True)

    def forward(self, signal, state):
        steps, state = self.lstm(signal, state)
        return steps[:, -1], state


def test_a_state_among_the_examples_starts_from_zero():
    examples = {"state": (torch.ones(1, 1, 3), torch.ones(1, 1, 3)), "signal": torch.ones(1, 16, 2)}
    source = open_source(WithState(), SIGNAL, example_inputs=examples)
    assert source.origin.inputs == ("signal",) and checked(source).error < 1e-5


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_torchscript_and_pt2_are_named_and_their_cures_work(tmp_path):
    network, example = TorchNetwork().eval(), torch.ones(1, 2, 16)
    torch.jit.trace(network, example).save(script := tmp_path / "script.pt")
    torch.export.save(torch.export.export(network, (example,)), program := tmp_path / "program.pt2")
    for path, words in ((script, "is TorchScript"), (program, "from torch.export")):
        with pytest.raises(InputError, match=words):
            open_source(path, SIGNAL)
    with quietly():
        torch.onnx.export(torch.jit.load(script), (example,), tmp_path / "a.onnx", dynamo=False)
        torch.onnx.export(torch.export.load(program), f=tmp_path / "b.onnx")
    cured = [open_source(tmp_path / name, SIGNAL) for name in ("a.onnx", "b.onnx")]
    cured.append(open_source(torch.jit.load(script), SIGNAL | {"window": 16, "channels": ("a", "b")}))
    cured.append(open_source(torch.jit.load(script), SIGNAL, example_inputs=example))
    assert all(checked(source).error < 1e-5 for source in cured)
