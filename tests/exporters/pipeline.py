"""The one comparison that every operator and network goes through."""

import io
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import nn

from device_bench.boards.virtual.build import build_program
from device_bench.boards.virtual.machine import Machine
from exporters.backends.firmware.sketch import firmware_root
from exporters.backends.native.program import plan_program
from exporters.backends.tflite.cmsis_layout import for_cmsis
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.backends.tflite.library import what_the_library_lacks
from exporters.backends.tflite.reference import ReferenceInterpreter
from exporters.backends.tflite.writer import write_graph
from exporters.bundle import INTEGER_TYPES, Port
from exporters.frontends.onnx.importer import import_onnx
from exporters.frontends.onnx.repairs import state_same_padding
from exporters.frontends.tflite.file import decode
from exporters.frontends.tflite.schema import unpack
from exporters.graph import Graph, execute
from exporters.pipeline import prepare, simplify
from exporters.quantise.levels import measure
from exporters.quantise.quantiser import to_float16, to_int8, to_int16
from exporters.quiet import captured_output
from tinyml_smolk.models.onnx_model import open_session, run_session


class Lambda(nn.Module):
    """`function(x, *layers)` as a module."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def as_if_trained(module):
    """Fresh batch norms do nothing, which would hide a wrong fold."""
    for layer in module.modules():
        if isinstance(layer, nn.modules.batchnorm._BatchNorm):
            with torch.no_grad():
                for values, low, high in (
                    (layer.running_mean, -0.3, 0.3),
                    (layer.running_var, 0.3, 1),
                    (layer.weight, 0.7, 1.5),
                    (layer.bias, -0.4, 0.4),
                ):
                    values.uniform_(low, high)
    return module.eval()


def to_onnx(module, shape, dynamo=False, opset=17, **options):
    example = (torch.zeros(shape),)
    with warnings.catch_warnings(), captured_output():
        warnings.simplefilter("ignore")
        if dynamo:
            return torch.onnx.export(module, example, dynamo=True, **options).model_proto
        file = io.BytesIO()
        torch.onnx.export(module, example, file, dynamo=False, opset_version=opset, **options)
    return onnx.load_from_string(file.getvalue())


@dataclass
class Case:
    graph: Graph  # simplified, in float
    windows: np.ndarray
    reference: np.ndarray


def imported(model, shape, count=8):
    """Import and rewrite, checking each stage against ONNX Runtime."""
    model = to_onnx(as_if_trained(model), shape) if isinstance(model, nn.Module) else model
    windows = np.random.default_rng(0).normal(size=(count, *shape[1:])).astype(np.float32)
    state_same_padding(model)
    session = open_session(model)
    outputs = [run_session(session, [window]) for window in windows]
    plain = import_onnx(model, [shape])
    case = Case(simplify(plain), windows, np.stack(outputs).reshape(count, -1))
    for graph in (plain, case.graph, *(prepare(case.graph, data) for data in (None, [windows]))):
        assert graph.output.shape == outputs[0].shape
        assert_close(execute.run(graph, [windows]), case.reference, 1e-4)
    return case


def assert_close(outputs, reference, tolerance):
    np.testing.assert_allclose(outputs, reference, rtol=0, atol=tolerance * max(1, np.abs(reference).max()))


def converted(case, precision):
    prepared = prepare(case.graph, [case.windows] if precision in INTEGER_TYPES else None)
    if precision in INTEGER_TYPES:
        return (to_int8 if precision == "int8" else to_int16)(prepared, measure(prepared, [case.windows]))
    return to_float16(prepared) if precision == "float16" else prepared


def port_of(node):
    return Port("", node.shape, f"int{node.bits}" if node.quant else "float32", node.scale, node.zero_point)


def in_micro(graph, windows):
    runner = MicroRunner(write_graph(graph))
    return np.stack([runner.run([port_of(graph.inputs[0]).encode(window)]).ravel() for window in windows])


def kernel_sources(plain_folder=None):
    """The kernels' files. Given a folder, they are copies in it that use plain C in place of the assembly."""
    paths = sorted((firmware_root() / "src/engines/native").iterdir())
    paths = [path for path in paths if path.suffix in (".c", ".S") and "engine" not in path.name]
    if plain_folder is None:
        return paths
    for path in paths:
        text = path.read_text().replace('#include "', '#include "engines/native/')
        (plain_folder / path.name).write_text(f"#define SM_PLAIN_C\n{text}")
    return [plain_folder / path.name for path in paths]


def in_native(graph, windows, half_input=False, plain=False):
    """On the emulated Cortex-M4, through the tuned kernels or else their plain C."""
    root, program = firmware_root() / "src", plan_program(graph, half_input)
    assert program.half_input == half_input
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch, "native_model.c")
        model.write_text(program.source()[0].replace('#include "../', '#include "'))
        kernels = [root / "engines/native/native_engine.c", *kernel_sources(Path(scratch) if plain else None)]
        machine = Machine(
            build_program([Path(__file__).parents[1] / "arduino/src/engines/native/run_model.c", model, *kernels], root)
        )
    for window in windows:
        encoded = port_of(graph.inputs[0]).encode(window)
        machine.received += (encoded.astype(np.float16) if half_input else encoded).tobytes()
    machine.run(120, until_sent=len(windows) * graph.output.nbytes)
    return np.frombuffer(bytes(machine.sent), port_of(graph.output).dtype).reshape(len(windows), -1)


def check_int8(case, error_limit=0.12):
    graph = converted(case, "int8")
    # The last window is far outside the calibrated range, so that every clamp is exercised.
    windows = np.concatenate([case.windows[:2], 8 * case.windows[2:3]])
    expected = in_micro(graph, windows)
    np.testing.assert_array_equal(in_micro(for_cmsis(graph), windows), expected)
    np.testing.assert_array_equal(in_native(graph, windows), expected)
    errors = port_of(graph.output).decode(expected[:2]) - case.reference[:2]
    assert np.sqrt(np.mean(errors**2)) <= error_limit * case.reference.std() + graph.output.scale
    return graph


def assert_same_bytes_everywhere(graph, windows, plain_too=False):
    """The pinned library has every operator, and the kernels and the NumPy reference give TFLite Micro's levels."""
    content, expected = write_graph(graph), in_micro(graph, windows)
    assert what_the_library_lacks(content) == []
    reference, port = ReferenceInterpreter(decode(unpack(content))[0]), port_of(graph.inputs[0])
    np.testing.assert_array_equal([reference([port.encode(window)])[0].ravel() for window in windows], expected)
    for plain in {False, plain_too}:
        np.testing.assert_array_equal(in_native(graph, windows, plain=plain), expected)


def error_against_onnx(graph, case):
    """RMS, as a share of the output's standard deviation."""
    errors = port_of(graph.output).decode(in_micro(graph, case.windows)) - case.reference
    return np.sqrt(np.mean(errors**2)) / max(case.reference.std(), 1e-6)


def check_float(case, precision="float32"):
    graph = converted(case, precision)
    outputs = in_micro(graph, case.windows[:2])
    assert_close(outputs, case.reference[:2], 1e-4 if precision == "float32" else 1e-2)
    assert_close(in_native(graph, case.windows[:2]), outputs, 2e-5)
    return graph
