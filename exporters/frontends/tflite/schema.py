"""TFLite's generated schema classes, and helpers for writing and editing a file. file.py decodes one."""

import importlib.util
import sys
from pathlib import Path
from typing import Any

import flatbuffers
import numpy as np

# Both packages hold the same generated file. The tflite-micro wheel exists only for Linux on x86-64.
_SCHEMA_FOLDERS = {"tflite_micro": "tensorflow/lite/micro/python", "tensorflow": "lite/python"}


def _load_schema() -> Any:
    """The file alone, since importing TensorFlow takes seconds and `bench` has no other use for it."""
    for package, folder in _SCHEMA_FOLDERS.items():
        if (found := importlib.util.find_spec(package)) and found.origin:
            path = Path(found.origin).parent / folder / "schema_py_generated.py"
            spec = importlib.util.spec_from_file_location(f"{__name__}_generated", path)
            if spec and spec.loader:
                sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(module)
                return module
    raise ModuleNotFoundError("No module named 'tensorflow'", name="tensorflow")


schema = _load_schema()

BUILTIN_NAMES = {code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()}

FUSED_ACTIVATIONS = {
    "none": schema.ActivationFunctionType.NONE,
    "relu": schema.ActivationFunctionType.RELU,
    "relu6": schema.ActivationFunctionType.RELU6,
}
TENSOR_TYPES: dict[Any, int] = {
    np.int8: schema.TensorType.INT8,
    np.int16: schema.TensorType.INT16,
    np.bool_: schema.TensorType.BOOL,
    np.int32: schema.TensorType.INT32,
    np.int64: schema.TensorType.INT64,
    np.float16: schema.TensorType.FLOAT16,
    np.float32: schema.TensorType.FLOAT32,
}


def new_table(kind: str, **fields: Any) -> Any:
    table = getattr(schema, f"{kind}T")()
    for name, value in fields.items():
        setattr(table, name, value)
    return table


def unpack(content: bytes) -> Any:
    return schema.ModelT.InitFromPackedBuf(content, 0)


def pack(model: Any) -> bytes:
    builder = flatbuffers.Builder(1024)
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())


def operator_names(model: Any, subgraph: Any = None) -> list[str]:
    """Names each operator in running order; by default, those of the main subgraph."""
    names = [BUILTIN_NAMES.get(max(code.builtinCode, code.deprecatedBuiltinCode)) for code in model.operatorCodes]
    return [names[operator.opcodeIndex] or "CUSTOM" for operator in (subgraph or model.subgraphs[0]).operators or ()]


def operators_used(model: Any) -> list[str]:
    """Each once, including those inside loops."""
    return sorted({name for subgraph in model.subgraphs for name in operator_names(model, subgraph)})


def shape_of(tensor: Any) -> tuple[int, ...]:
    return () if tensor.shape is None else tuple(int(size) for size in tensor.shape)
