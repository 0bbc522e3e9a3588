"""Keras files give Keras's own outputs, and nothing in them runs."""

import json
import pickle
import zipfile

import h5py
import keras
import numpy as np
import pytest
from keras import layers as L

import smolk
from exporters.frontends.keras import keras_to_onnx
from exporters.frontends.source import open_source
from tests.exporters.frontends.keras import keras_models as models
from tests.exporters.pipeline import assert_close
from tests.tinyml_smolk.recordings.formats.test_hdf5 import WAYS, point_outside
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.models.onnx_model import open_session, run_session

NAMES = ("classifier", "residual", "u_net", "eeg_net", "recurrent", "subsequences", "attention", "nested")


def noise(shape, count=2):
    return np.random.default_rng(0).normal(size=(count, *shape)).astype(np.float32)


def translated(path, windows):
    session = open_session(keras_to_onnx(path, None, None))
    return np.concatenate([run_session(session, [window]) for window in windows])


@pytest.mark.parametrize("name", NAMES)
def test_both_formats_give_keras_own_outputs(name, tmp_path):
    model = models.made(getattr(models, name))
    windows = noise(model.input_shape[1:])
    expected = np.array(model(windows))
    for suffix in (".keras", ".h5"):
        model.save(path := tmp_path / f"model{suffix}")
        assert_close(translated(path, windows), expected, 1e-5)


def write_keras_2(path, config, weights):
    with h5py.File(path, "w") as file:
        file.attrs.update(model_config=json.dumps(config).encode(), keras_version=b"2.2.4")
        store = file.create_group("model_weights")
        store.attrs["layer_names"] = [name.encode() for name in weights]
        for layer, arrays in weights.items():
            names = [f"{layer}/weight{len(arrays) - number}:0" for number in range(len(arrays))]
            store.create_group(layer).attrs["weight_names"] = [name.encode() for name in names]
            for name, array in zip(names, arrays, strict=True):
                store[layer][name] = array


def test_a_keras_2_graph_has_its_own_wiring_functions_and_hard_sigmoid(tmp_path):
    def layer(kind, name, calls, **config):
        return {"class_name": kind, "name": name, "config": {"name": name, **config}, "inbound_nodes": calls}

    last_step = {"slice_spec": [{"start": None, "stop": None, "step": None}, -1]}
    layers = [
        layer("InputLayer", "in", [], batch_input_shape=[None, 6, 2]),
        layer("Dense", "gate", [[["in", 0, 0, {}]], [["gate", 0, 0, {}]]], units=2, activation="hard_sigmoid"),
        layer("Multiply", "gated", [[["in", 0, 0, {}], ["gate", 1, 0, {}]]]),
        layer("TFOpLambda", "sum", [["gated", 0, 0, {"y": ["in", 0, 0], "name": None}]], function="__operators__.add"),
        layer("TFOpLambda", "rest", [["_CONSTANT_VALUE", -1, 1.0, {"y": ["sum", 0, 0]}]], function="math.subtract"),
        layer("SlicingOpLambda", "last", [["rest", 0, 0, last_step]], function="__operators__.getitem"),
    ]
    config = {"layers": layers, "input_layers": [["in", 0, 0]], "output_layers": [["last", 0, 0]]}
    kernel, bias, x = np.array([[1, -2], [3, 0.5]]), np.array([0.1, -0.2]), noise((6, 2))
    write_keras_2(path := tmp_path / "old.h5", {"class_name": "Model", "config": config}, {"gate": [kernel, bias]})

    def gate(values):
        return np.clip(0.2 * (values @ kernel + bias) + 0.5, 0, 1)

    assert_close(translated(path, x), (1 - x * gate(gate(x)) - x)[:, -1], 1e-5)


def test_the_defaults_that_keras_2_writes_are_no_cause_for_refusal(tmp_path):
    def layer(kind, name, calls, **config):
        config |= {"name": name, "trainable": True, "dtype": "float32"}
        return {"class_name": kind, "name": name, "config": config, "inbound_nodes": calls}

    turning, splitting = {"perm": [0, 2, 1], "conjugate": False}, {"num_or_size_splits": [2, -1], "axis": 2}
    layers = [
        layer("InputLayer", "in", [], batch_input_shape=[None, 6, 2], sparse=False, ragged=False),
        layer("Dropout", "drop", [[["in", 0, 0, {"training": False}]]], rate=0.5, noise_shape=None, seed=1),
        layer("TFOpLambda", "turned", [["drop", 0, 0, turning]], function="compat.v1.transpose"),
        layer("TFOpLambda", "parts", [["turned", 0, 0, splitting]], function="split"),
        layer("ThresholdedReLU", "cut", [[["parts", 0, 1, {}]]], theta=0.5),
    ]
    config = {"layers": layers, "input_layers": [["in", 0, 0]], "output_layers": [["cut", 0, 0]]}
    write_keras_2(path := tmp_path / "old.h5", {"class_name": "Model", "config": config}, {})
    rest = (x := noise((6, 2))).swapaxes(1, 2)[..., 2:]
    assert_close(translated(path, x), rest * (rest > 0.5), 1e-6)


def test_an_early_keras_2_sequence_is_a_bare_list_and_may_take_any_length(tmp_path):
    conv = {"name": "conv", "batch_input_shape": [None, None, 1], "padding": "same", "use_bias": False}
    config = {"class_name": "Sequential", "config": [{"class_name": "Conv1D", "config": conv}]}
    write_keras_2(path := tmp_path / "old.h5", config, {"conv": [np.ones((3, 1, 1))]})
    with pytest.raises(InputError, match="Give --window"):
        open_source(path, {"rate_hz": 50})
    assert open_source(path, {"rate_hz": 50, "task": "signal", "window": 20}).graph.output.shape == (1, 20, 1)


def test_a_keras_file_goes_through_export_and_parity(tmp_path):
    models.made(models.eeg_net).save(path := tmp_path / "eeg.keras")
    np.save(data := tmp_path / "windows.npy", noise((4, 64, 1), 16))
    bundle = smolk.export(path, tmp_path / "b", calibrate=data, rate_hz=128)
    assert bundle.manifest.inputs[0].shape == (1, 4, 64, 1) and len(bundle.manifest.spec.channels) == 4
    assert smolk.parity(bundle, data)["failures"] == []


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_a_lambda_is_refused_without_being_run_unless_its_branch_is_dropped(suffix, tmp_path):
    mark = tmp_path / "ran"
    signal = keras.Input((8, 1))
    marking = L.Lambda(lambda x, path=str(mark): (open(path, "w").close(), x)[1], output_shape=(8, 1), name="code")  # noqa: PTH123
    keras.Model(signal, [marking(signal), L.Conv1D(1, 1, name="plain")(signal)]).save(path := tmp_path / f"m{suffix}")
    mark.unlink(missing_ok=True)
    with pytest.raises(InputError, match=r"Lambda \(1, at code\): it is Python code"):
        open_source(path, {"rate_hz": 50})
    assert open_source(path, {"rate_hz": 50, "task": "signal", "output": "plain"}).graph.macs == 8
    assert not mark.exists()


def rewritten(tmp_path, change_config=lambda config: None, change_weights=lambda file: None):
    models.chain((8,), L.Dense(2)).save(path := tmp_path / "m.keras")
    with zipfile.ZipFile(path) as archive:
        archive.extractall(folder := tmp_path / "parts")
    change_config(config := json.loads((folder / "config.json").read_text()))
    (folder / "config.json").write_text(json.dumps(config))
    with h5py.File(folder / "model.weights.h5", "r+") as file:
        change_weights(file)
    with zipfile.ZipFile(path, "w") as archive:
        for part in folder.iterdir():
            archive.write(part, part.name)
    return path


def test_a_setting_that_no_translator_reads_is_refused_by_name(tmp_path):
    path = rewritten(tmp_path, lambda config: config["config"]["layers"][1]["config"].update(sharpness=3))
    with pytest.raises(InputError, match=r"Dense .*sharpness=3"):
        keras_to_onnx(path, None, None)


REFUSED = {
    "stateful": lambda x: L.LSTM(2, stateful=True)(x),
    "it is stateful": lambda x: L.Bidirectional(L.GRU(2, stateful=True))(x),
    "training=True": lambda x: L.Dropout(0.5)(x, training=True),
    "weights=": lambda x: keras.ops.average(x, 1, weights=x),
    "mask=": lambda x: L.GlobalAveragePooling1D()(x, mask=x[:, :, 0]),
    "argument number 2": lambda x: L.Softmax()(x, x),
    "sliding_window=2": lambda x: L.MultiHeadAttention(1, 2, sliding_window=2)(x, x),
    "dtype is int32": lambda x: L.Identity(dtype="int32")(x),
    r"ops\.Dot": lambda x: keras.ops.dot(x, np.ones((2, 2), np.float32)),
    "Embedding": lambda x: L.Embedding(4, 2, mask_zero=True)(x),
}


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
@pytest.mark.parametrize("words", REFUSED)
def test_what_would_be_dropped_is_refused_by_name(words, suffix, tmp_path):
    signal = keras.Input(batch_shape=(1, 6, 2))
    keras.Model(signal, REFUSED[words](signal)).save(path := tmp_path / f"m{suffix}")
    with pytest.raises(InputError, match=words):
        keras_to_onnx(path, None, None)


TRANSLATED = {
    "int32": lambda x: keras.ops.cast(keras.ops.cast(3 * x, "int32"), "float32"),
    "bool": lambda x: keras.ops.cast(keras.ops.cast(keras.ops.relu(x), "bool"), "float32"),
    "average": lambda x: keras.ops.average(x, axis=1),
    "initial": lambda x: keras.ops.max(x, axis=1, initial=1),
    "concatenate": lambda x: keras.ops.concatenate([x, x], 1),
    "threshold": lambda x: L.ReLU(1.0, threshold=0.5)(x),
    "spatial_dropout": lambda x: L.SpatialDropout1D(0.5)(x),
    "float64": lambda x: L.Dense(2, dtype="float64")(x),
}


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
@pytest.mark.parametrize("name", TRANSLATED)
def test_casts_and_the_settings_of_operations_are_kept(name, suffix, tmp_path):
    model, windows = models.wired((6, 2), TRANSLATED[name]), noise((6, 2))
    model.save(path := tmp_path / f"m{suffix}")
    assert_close(translated(path, windows), np.array(model(windows)), 1e-5)


@pytest.mark.parametrize("spelt_out", [False, True])
def test_masking_warns_and_is_right_for_whole_windows(spelt_out, tmp_path):
    def body(x):
        mask = keras.ops.any(keras.ops.not_equal(x, -1.0), axis=-1) if spelt_out else None
        return L.LSTM(2)(L.Masking(-1.0)(x), mask=mask)

    model, windows = models.wired((6, 2), body), noise((6, 2))
    model.save(path := tmp_path / "m.keras")
    with pytest.warns(SmolkWarning, match="mask_value=-1"):
        assert_close(translated(path, windows), np.array(model(windows)), 1e-5)


def test_a_module_that_the_file_names_is_not_imported(tmp_path, monkeypatch):
    (tmp_path / "my_layers.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    path = rewritten(tmp_path, lambda config: config["config"]["layers"][1].update(module="my_layers"))
    with pytest.raises(InputError, match="Dense of your own"):
        keras_to_onnx(path, None, None)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("way", WAYS)
def test_weights_in_another_file_are_not_read(way, tmp_path):
    def change(file):
        del file[name := "layers/dense/vars/1"]
        point_outside(file, name, (2,), way, tmp_path)

    with pytest.raises(InputError, match="refers to another file"):
        keras_to_onnx(rewritten(tmp_path, change_weights=change), None, None)


def test_a_pickle_is_not_loaded(tmp_path):
    class Marks:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (path := tmp_path / "m.h5").write_bytes(pickle.dumps(Marks()))
    with pytest.raises(InputError, match="is a Python pickle"):
        open_source(path, {"rate_hz": 50})
    assert not (tmp_path / "ran").exists()


def test_weights_alone_and_a_cut_file_each_say_what_to_do(tmp_path):
    model = models.chain((8,), L.Dense(2))
    model.save_weights(weights := tmp_path / "m.weights.h5")
    model.save(cut := tmp_path / "m.keras")
    cut.write_bytes(cut.read_bytes()[:-100])
    for path, cause in ((weights, "holds weights but not"), (cut, "not a whole Keras model")):
        with pytest.raises(InputError, match=f"{cause}.*model.save"):
            open_source(path, {"rate_hz": 50})
