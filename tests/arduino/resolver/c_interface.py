"""Runs a .tflite through builtin.h on this computer. What gets no plan runs in the desktop interpreter."""

import copy
import ctypes
import subprocess
import sys
from ctypes import CFUNCTYPE, POINTER, Structure, c_bool, c_float, c_int32, c_uint32, c_void_p

import numpy as np

from device_bench.boards.virtual.build import WARNINGS, ZIG
from exporters.backends.tflite.interpreter import MicroRunner
from exporters.frontends.tflite.file import decode
from exporters.frontends.tflite.schema import operator_names, pack, schema, shape_of, unpack

GUARD_BYTES, GUARD = 64, 0x5A


class Operand(Structure):
    _fields_ = [
        *[("type", c_int32), ("rank", c_int32), ("shape", c_void_p), ("constant", c_void_p), ("scales", c_void_p)],
        *[("scale_count", c_int32), ("zero_point", c_int32)],
    ]


class Options(Structure):
    _fields_ = [
        *[("activation", c_int32), ("stride", c_int32 * 2), ("dilation", c_int32 * 2), ("filter", c_int32 * 2)],
        *[("axis", c_int32), ("begin_mask", c_int32), ("end_mask", c_int32), ("alpha", c_float)],
        *[("same_padding", c_bool), ("unusual", c_bool)],
    ]


class Builtin(Structure):
    _fields_ = [
        *[("code", c_int32), ("input_count", c_int32)],
        *[("inputs", Operand * 10), ("output", Operand), ("options", Options)],
    ]


KEEP, TABULATE = CFUNCTYPE(c_void_p, c_void_p, c_uint32), CFUNCTYPE(c_bool, c_void_p, c_void_p, c_void_p)


class Planner(Structure):
    _fields_ = [("context", c_void_p), ("keep", KEEP), ("tabulate", TABULATE)]


class Plan(Structure):
    _fields_ = [("run", CFUNCTYPE(None, c_void_p, c_void_p, c_void_p, c_void_p)), ("scratch_bytes", c_int32)]


def compile_shared(sources, output, *flags):
    command = [
        *ZIG,
        "-shared",
        "-O0",
        "-fno-sanitize=undefined",
        "-std=gnu11",
        "-funsigned-char",
        "-fno-stack-protector",
        *WARNINGS,
        *flags,
    ]
    command += ["-nostdlib"] if sys.platform == "linux" else []
    done = subprocess.run([*command, *map(str, sources), "-o", str(output)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return ctypes.CDLL(str(output))


def _options(parsed):
    def get(*names):
        return tuple(getattr(parsed, name, 0) for name in names)

    return Options(
        *get("fusedActivationFunction"),
        *(get("strideH", "strideW"), get("dilationHFactor", "dilationWFactor"), get("filterHeight", "filterWidth")),
        *get("axis", "beginMask", "endMask", "alpha"),
        getattr(parsed, "padding", None) == schema.Padding.SAME,
        any(get("weightsFormat", "batchDims", "ellipsisMask", "newAxisMask", "shrinkAxisMask")),
    )


def _on_the_desktop(model, operator, values, shape=None):
    """One operator alone. `values` are its computed inputs, by tensor."""
    alone, graph = copy.copy(model), copy.copy(model.subgraphs[0])
    alone.subgraphs = [graph]
    places = [*dict.fromkeys(index for index in operator.inputs if index >= 0), operator.outputs[0]]
    graph.tensors = [copy.copy(graph.tensors[index]) for index in places]
    graph.operators = [copy.copy(operator)]
    graph.operators[0].inputs = [places.index(index) if index >= 0 else -1 for index in operator.inputs]
    graph.inputs = [places.index(index) for index in values]
    graph.outputs = graph.operators[0].outputs = [len(places) - 1]
    alone.metadata = alone.signatureDefs = None
    for tensor in graph.tensors if shape else ():
        tensor.shape = shape
    return MicroRunner(pack(alone)).run(list(values.values()))


class Run:
    """One pass over a model. `left` names the operators that got no plan."""

    def __init__(self, library, content, inputs, memory_bytes=1 << 30):
        library.sm_plan_builtin.restype, library.sm_builtin_reads_half.restype = POINTER(Plan), c_bool
        self._library, self._model, self._held, self._guards = library, unpack(content), [], []
        self._tensors, self._decoded = self._model.subgraphs[0].tensors, decode(self._model)[0].tensors
        self.left, self.kept_bytes, self.scratch_bytes, self._memory_bytes = [], 0, 0, memory_bytes
        graph = self._model.subgraphs[0]
        self._constants = [tensor.value for tensor in self._decoded]
        self._values = dict(zip(graph.inputs, map(np.ascontiguousarray, inputs), strict=True))
        self._halves = {}  # the float16 constant behind each output of a DEQUANTIZE
        for name, operator in zip(operator_names(self._model), graph.operators, strict=True):
            self._values[operator.outputs[0]] = self._step(name, operator)
            if name == "DEQUANTIZE" and self._constants[operator.inputs[0]] is not None:
                self._halves[operator.outputs[0]] = operator.inputs[0]
        assert all((guard == GUARD).all() for guard in self._guards), "a kernel wrote outside its memory"
        self.output = self._values[graph.outputs[0]]

    def _address(self, array):
        self._held.append(array)
        return array.ctypes.data

    def _guarded(self, size):
        memory = np.full(size + 2 * GUARD_BYTES, GUARD, np.uint8)
        self._guards += [memory[:GUARD_BYTES], memory[-GUARD_BYTES:]]
        return memory[GUARD_BYTES:-GUARD_BYTES]

    def _keep(self, _, size):
        self.kept_bytes += size
        return self._address(self._guarded(size)) if self.kept_bytes <= self._memory_bytes else None

    def _operand(self, index):
        tensor, value = self._tensors[index], self._constants[index]
        quantised = tensor.type == schema.TensorType.INT8
        scales = np.array(tensor.quantization.scale if quantised else [], np.float32)
        shape = np.array(shape_of(tensor), np.int32)
        places = self._address(shape), None if value is None else self._address(value), self._address(scales)
        zero_point = tensor.quantization.zeroPoint[0] if quantised else 0
        return Operand(tensor.type, len(shape), *places, len(scales), zero_point)

    def _step(self, name, operator):
        code = getattr(schema.BuiltinOperator, name)
        places = [
            self._halves.get(index, index) if self._library.sm_builtin_reads_half(code, position) else index
            for position, index in enumerate(operator.inputs)
            if index >= 0
        ]

        def tabulate(_, levels, table):
            values = {places[0]: np.frombuffer(ctypes.string_at(levels, 256), np.int8)}
            ctypes.memmove(table, _on_the_desktop(self._model, operator, values, [256]).tobytes(), 256)
            return True

        operands, output = tuple(map(self._operand, places)), self._operand(operator.outputs[0])
        described = Builtin(code, len(places), operands, output, _options(operator.builtinOptions))
        planner = Planner(None, KEEP(self._keep), TABULATE(tabulate))
        plan = self._library.sm_plan_builtin(ctypes.byref(described), ctypes.byref(planner))
        if not plan:
            self.left.append(name)
            computed = {index: self._values[index] for index in operator.inputs if index in self._values}
            return _on_the_desktop(self._model, operator, computed)
        tensor = self._decoded[operator.outputs[0]]
        dtype = np.dtype(tensor.dtype)
        result = self._guarded(dtype.itemsize * int(np.prod(tensor.shape)))
        inputs = (c_void_p * 10)(*(self._address(self._values.get(index, self._constants[index])) for index in places))
        self.scratch_bytes = max(self.scratch_bytes, plan[0].scratch_bytes)
        plan[0].run(plan, inputs, self._address(result), self._address(self._guarded(plan[0].scratch_bytes)))
        return result.view(dtype).reshape(tensor.shape)
