"""Bundles with the real firmware core around toy_engine.c, which need neither torch nor TensorFlow."""

import json
import re
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper

from exporters.backends.firmware.sensing import choose_library
from exporters.backends.firmware.sketch import sketch_sources, write_sources
from exporters.bundle import Footprint, Manifest, Port, load_bundle
from tinyml_smolk.spec import ONNX_METADATA_KEY, SignalSpec
from tinyml_smolk.tasks import task_of

PPG = SignalSpec("segmentation", 64.0, 512, band_hz=(0.9, 5.0), smoothing=51)
# A second model, with an awkward name and thousands of layers.
OTHER = {"name": 'other"; */ \\ ??/ %s é\n', "layers": 2500}


def toy_bundle(
    folder,
    spec=PPG,
    *,
    dtype="int8",
    name="toy",
    cycles=0,
    layers=2,
    start_fault=None,
    invoke_fault=None,
    config=(),
    sensor=None,
    sensor_hz=None,
):
    outputs = task_of(spec).length(spec) * task_of(spec).width(spec)
    stored = "int8" if dtype == "int8" else "float32"
    scales = ((1 / 32, 3), (1 / 256, -128)) if dtype == "int8" else ((), ())
    inputs = [Port("window", (1, len(spec.channels), spec.window), stored, *scales[0])]
    if spec.spectrum:
        inputs.append(Port("spectrum", (1, spec.window // 2 + 1), "float32"))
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
        library=choose_library(spec, name, sensor=sensor, sensor_hz=sensor_hz),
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
    header = "".join(f"#define TOY_{key} {value}\n" for key, value in settings.items())
    files = sketch_sources(manifest, {"toy_engine.h": header})
    files = {path: text for path, text in files.items() if not re.match(r"src/(engines/\w+/|ports/.*cpp)", path)}
    files["options.h"] = (
        "".join(f"#define {option}{'' if ' ' in option else ' 1'}\n" for option in config) + files["options.h"]
    )
    files["src/engines/native/toy_engine.c"] = Path(__file__).with_name("toy_engine.c").read_text()
    write_sources(Path(folder) / "sketch", files)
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
