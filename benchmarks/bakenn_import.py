"""An int8 .tflite file through bakenn's own importer, measured on the virtual board."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.bakenn_board import cortex_m4_options, import_bakenn, link
from device_bench.board import connect
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.bundle import Bundle
from exporters.frontends.tflite.schema import BUILTIN_NAMES, new_table, operator_names, pack, schema, shape_of, unpack
from tinyml_smolk.datasets.synthetic.random_values import random_windows
from tinyml_smolk.errors import InputError

# bakenn takes these versions only, though the older ones mean the same in int8.
_VERSIONS = {"CONV_2D": 3, "DEPTHWISE_CONV_2D": 3}


def measure_imported(file: Path, bundle: Bundle) -> dict[str, Any]:
    """Figures as `bench` names them, or under `refused` bakenn's reason. `bundle` is our export of the same file."""
    bakenn, content, manifest = import_bakenn(), suited_to_bakenn(file.read_bytes()), bundle.manifest
    try:
        import tflite  # noqa: F401  bakenn would report its absence as it reports a refused model
    except ImportError as error:
        raise InputError("bakenn needs the package tflite.", "Run `pip install -e '.[benchmark]'`.") from error
    with tempfile.TemporaryDirectory() as scratch:
        suited = Path(scratch) / file.name
        suited.write_bytes(content)
        try:
            compiled = bakenn.compile_tflite(suited, Path(scratch) / "m4", **cortex_m4_options())
        except bakenn.errors.BakeNNError as error:
            return {"refused": str(error)}
        with connect(bundle, elf=link(bundle, compiled.artifacts)) as board:
            window = random_windows(manifest.spec, 1, manifest.inputs[0].span).signals[0]
            identity, run = board.identity, board.run_window(window)
    graph = unpack(content).subgraphs[0]
    expected = MicroRunner(content).run([run.inputs[0].reshape(shape_of(graph.tensors[graph.inputs[0]]))])
    return {
        "cycles": run.model.cycles,
        "wait_cycles": run.model.waits,
        "ram_bytes": identity.arena_bytes + run.stack_bytes,
        "flash_bytes": identity.flash_bytes,
        "bit_exact": np.array_equal(expected.ravel(), run.output.ravel()),
    }


def suited_to_bakenn(content: bytes) -> bytes:
    """The network without a final SOFTMAX, which the importer lacks, and with the metadata that it insists on."""
    model = unpack(content)
    graph = model.subgraphs[0]
    if operator_names(model)[-1] == "SOFTMAX":
        graph.outputs = graph.operators.pop().inputs[:1]
    for tensor in graph.tensors:
        tensor.shapeSignature = None  # an open batch size
        if tensor.quantization is not None and len(shape_of(tensor)) == 1:
            tensor.quantization.quantizedDimension = 0
    for code in model.operatorCodes:
        code.version = _VERSIONS.get(BUILTIN_NAMES[max(code.builtinCode, code.deprecatedBuiltinCode)], code.version)
    for name, operator in zip(operator_names(model), graph.operators, strict=True):
        if name == "RESHAPE" and operator.builtinOptions is None:
            operator.builtinOptionsType = schema.BuiltinOptions.ReshapeOptions
            operator.builtinOptions = new_table("ReshapeOptions")
    return pack(model)
