"""Bundles with the real firmware core around toy_engine.c, which need neither torch nor TensorFlow."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper

from exporters.backends.firmware.signal_constants import signal_sources
from exporters.backends.firmware.sketch import firmware_root
from exporters.backends.streaming.constants import step_sources
from exporters.bundle import Footprint, Manifest, Port, load_bundle
from tinyml_smolk.spec import ONNX_METADATA_KEY, SignalSpec

PPG = SignalSpec("segmentation", 64.0, 512, band_hz=(0.9, 5.0), smoothing=51)
# A second model, with an awkward name and thousands of layers.
OTHER = {"name": 'other"; */ \\ ??/ %s é\n', "layers": 2500}


def toy_bundle(
    folder, spec=PPG, *, dtype="int8", name="toy", cycles=0, layers=2, start_fault=None, invoke_fault=None, config=()
):
    outputs = spec.window if spec.task == "segmentation" else len(spec.classes)
    stored = "int8" if dtype == "int8" else "float32"
    scales = ((1 / 32, 3), (1 / 256, -128)) if dtype == "int8" else ((), ())
    inputs = [Port("window", (1, len(spec.channels), spec.window), stored, *scales[0])]
    inputs += [Port("spectrum", (1, spec.window // 2 + 1), "float32")] * spec.spectrum
    names = tuple(f"step {layer % 3}" for layer in range(layers))
    manifest = Manifest(
        name=name,
        model_hash=name.encode().hex().ljust(16, "0")[:16],
        precision=dtype,
        spec=spec,
        inputs=tuple(inputs),
        output=Port("probabilities", (1, outputs), stored, *scales[1]),
        operators=(),
        macs=cycles // 10,
        model_bytes=0,
        engines={"native": Footprint(0, 0, 0, True, names)},
        checksums={},
        details={},
    )
    settings = {
        "INT8": int(dtype == "int8"),
        "FLOAT16": int(dtype == "float16"),
        "LOGITS": int(dtype == "logits"),
        "CYCLES": f"{cycles}ull",
        "LAYERS": layers,
        "START_FAULT": json.dumps(start_fault) if start_fault else 0,
        "INVOKE_FAULT": json.dumps(invoke_fault) if invoke_fault else 0,
    }
    source, real = Path(folder) / "sketch" / "src", firmware_root() / "src"
    shutil.copytree(real / "core", source / "core")
    files = {
        "config.h": "".join(f"#define {option} 1\n" for option in config) + (real / "config.h").read_text(),
        "ports/port.h": (real / "ports/port.h").read_text(),
        "engines/engine.h": (real / "engines/engine.h").read_text(),
        "engines/native/toy_engine.c": Path(__file__).with_name("toy_engine.c").read_text(),
        "model/toy_engine.h": "".join(f"#define TOY_{key} {value}\n" for key, value in settings.items()),
        **{f"model/{file}": text for file, text in (signal_sources(manifest) | step_sources(manifest)).items()},
    }
    for file, text in files.items():
        (source / file).parent.mkdir(parents=True, exist_ok=True)
        (source / file).write_text(text)
    (Path(folder) / "manifest.json").write_text(manifest.to_json())
    onnx.save(_toy_onnx(manifest), Path(folder) / "model.onnx")
    return load_bundle(folder)


def _toy_onnx(manifest):
    constants = {"flat": [1, -1], "start": [0], "stop": [manifest.output.shape[1]], "axis": [1]}
    tensors = [onnx.numpy_helper.from_array(np.array(value, np.int64), key) for key, value in constants.items()]
    tensors += [onnx.numpy_helper.from_array(np.float32(value), key) for key, value in {"half": 0.5, "one": 1}.items()]
    nodes = [
        helper.make_node("Reshape", ["window", "flat"], ["row"]),
        helper.make_node("Slice", ["row", "start", "stop", "axis"], ["first"]),
        helper.make_node("Abs", ["first"], ["size"]),
        helper.make_node("Mul", ["size", "half"], ["halved"]),
        helper.make_node("Min", ["halved", "one"], ["probabilities"]),
    ]
    *inputs, output = (
        helper.make_tensor_value_info(port.name, TensorProto.FLOAT, port.shape)
        for port in (*manifest.inputs, manifest.output)
    )
    graph = helper.make_graph(nodes, "toy", inputs, [output], tensors)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    helper.set_model_props(model, {ONNX_METADATA_KEY: manifest.spec.to_json()})
    return model
