"""tuned.tflite and its generated layers, placed and run on this computer as the interpreter does it."""

import ctypes
import shutil

import numpy as np
import pytest
from torch import nn

from exporters.backends.firmware.sketch import firmware_root
from exporters.backends.firmware.tflm_sources import tuned_layers
from exporters.backends.memory import place
from exporters.backends.native.program import plan_program
from exporters.backends.tflite.arena import activation_buffers
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.backends.tflite.library import what_the_library_lacks
from exporters.backends.tuned import write_tuned
from exporters.frontends.tflite.file import decode
from exporters.frontends.tflite.schema import operator_names, unpack
from tests.arduino.resolver import cases
from tests.arduino.resolver.c_interface import compile_shared
from tests.exporters.pipeline import Lambda, assert_close, converted, imported, in_micro, port_of


def run_tuned(content, source, inputs):
    """Every output of a tuned.tflite. `source` is a sketch's src/, with that file's tflm_layers.c."""
    kernels = [path for path in (source / "engines/native").glob("*.c") if path.name != "native_engine.c"]
    library = compile_shared([source / "model/tflm_layers.c", *kernels], source / "layers.so")
    graph = decode(unpack(content))[0]
    buffers = activation_buffers(graph)
    arena = np.full(place(list(buffers.values())[::-1], 16) + 64, 0x5A, np.uint8)

    def view(tensor):
        return np.frombuffer(arena, tensor.dtype, int(np.prod(tensor.shape)), buffers[tensor].offset)

    for tensor, values in zip(graph.inputs, inputs, strict=True):
        view(tensor)[:] = values.ravel()
    layers = (ctypes.CFUNCTYPE(None, ctypes.c_void_p) * len(graph.operators)).in_dll(library, "sm_tflm_layers")
    for operator in graph.operators:
        operands = [view(tensor).ctypes.data for tensor in (*operator.inputs, *operator.outputs)]
        layers[int.from_bytes(operator.custom_options, "little")]((ctypes.c_void_p * len(operands))(*operands))
    return [view(tensor) for tensor in graph.outputs.values()]


def random_inputs(content):
    ports, random = decode(unpack(content))[0].inputs, np.random.default_rng(0)
    # Positions of 0 are inside any history.
    return [random.integers(-128, 128, port.shape).astype(port.dtype) * (port.dtype != "int32") for port in ports]


@pytest.mark.parametrize(("name", "stock_file"), [("ppg-small", "model.tflite"), ("ppg-live", "step.tflite")])
def test_a_bundle_s_tuned_file_gives_the_bytes_of_its_builtin_one(bundle_of, tmp_path, name, stock_file):
    bundle = bundle_of(name)
    tuned, stock = ((bundle.path / file).read_bytes() for file in ("tuned.tflite", stock_file))
    inputs = random_inputs(stock)
    found = run_tuned(tuned, shutil.copytree(bundle.sketch_path, tmp_path / "sketch") / "src", inputs)
    for ours, expected in zip(found, MicroRunner(stock).run_all(inputs), strict=True):
        np.testing.assert_array_equal(ours, expected.ravel())
    assert operator_names(unpack(tuned)) == ["CUSTOM"] * len(bundle.manifest.engines["tflm"].layers)
    assert "CUSTOM" not in operator_names(unpack(stock))
    assert len(bundle.manifest.stock.layers) == len(operator_names(unpack(stock)))
    assert (bundle.path / "resolver.zip").is_file()


def residual(x, first, second):
    wide = first(x.tanh()).tanh()
    return (wide + second(wide).sigmoid() * wide).tanh()


@pytest.mark.parametrize("precision", ["int8", "int16", "float16"])
def test_a_layer_overwrites_its_input_only_when_nothing_else_needs_it(tmp_path, precision):
    case = imported(Lambda(residual, nn.Conv1d(2, 6, 3), nn.Conv1d(6, 6, 3, padding=1)), (1, 2, 40))
    graph = converted(case, precision)
    program = plan_program(graph)
    source = shutil.copytree(firmware_root(), tmp_path / "sketch") / "src"
    (source / "model").mkdir(exist_ok=True)
    (source / "model/tflm_layers.c").write_text(tuned_layers(program).source)
    (source / "model/tflm_model.h").write_text("")
    content = write_tuned(program)
    (found,) = run_tuned(content, source, [port_of(graph.inputs[0]).encode(case.windows[0])])
    assert_close(found, in_micro(graph, case.windows[:1])[0], 2e-5 if precision == "float16" else 0)
    written = unpack(content).subgraphs[0]
    overwritten = {operator.outputs[0] for operator in written.operators if operator.outputs[0] in operator.inputs}
    assert overwritten
    assert written.inputs[0] not in overwritten


@pytest.mark.parametrize(
    ("name", "precision", "lacks"),
    [("TANH", "int8", []), ("LOG", "float32", []), ("LOG", "int8", ["LOG in int8"]), ("GELU", "float32", ["GELU"])],
)
def test_what_the_library_cannot_run_is_named(name, precision, lacks):
    model = cases.Builder(precision, 0)
    model.operator(name, [model.input((4,), (1.0, 0))], model.activation((4,), (1.0, 0)))
    assert what_the_library_lacks(model.content()) == lacks
