"""ONNX's own operator cases go through the importer, and each is right or refused."""

import collections
import warnings

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnx.backend.test.case.node import collect_testcases

from exporters.frontends.adapting.versions import modernised
from exporters.frontends.onnx import arithmetic
from exporters.frontends.onnx.importer import CONVERTERS, import_onnx
from exporters.frontends.onnx.repairs import put_time_first, state_same_padding
from exporters.graph import execute
from tinyml_smolk.errors import InputError

FEWEST_RIGHT = 720  # of about 1,040 that take a signal, some of them spelt out in simpler operators


def as_array(value):
    return numpy_helper.to_array(value) if isinstance(value, TensorProto) else np.asarray(value)


def imported(model, signal, constants):
    """The first input is the signal, and the others become weights."""
    model = onnx.ModelProto.FromString(model.SerializeToString())
    for port, value in zip(model.graph.input[1:], constants, strict=True):
        model.graph.initializer.append(numpy_helper.from_array(as_array(value), port.name))
    model = modernised(model)
    state_same_padding(model)
    put_time_first(model)
    return import_onnx(model, [signal.shape])


def outputs_of(graph, signal):
    return execute.run(graph, [signal[None]]).reshape(graph.output.shape)


def outcome(case):
    (signal, *constants), (expected, *_) = case.data_sets[0]
    signal, expected = as_array(signal), as_array(expected)
    try:
        found = outputs_of(imported(case.model, signal, constants), signal)
    except InputError:
        return "refused"
    close = found.shape == expected.shape and np.allclose(found, expected, rtol=2e-3, atol=2e-4)
    return "right" if close else "wrong"


def takes_a_signal(case):
    """A signal is finite floats, and at least one of them."""
    if case.model.graph.input[:1] == [] or case.model.graph.input[0].type.tensor_type.elem_type != TensorProto.FLOAT:
        return False
    signal = as_array(case.data_sets[0][0][0])
    return signal.size > 0 and np.isfinite(signal).all()


def test_each_of_onnxs_cases_is_right_or_refused():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some cases overflow on purpose
        cases = collect_testcases()
    names = collections.defaultdict(list)
    for case in filter(takes_a_signal, cases):
        if any(node.op_type in CONVERTERS for node in case.model.graph.node):
            names[outcome(case)].append(case.name)
    assert names["wrong"] == []
    assert len(names["right"]) >= FEWEST_RIGHT


def model_of(*nodes, shape=(1, 8)):
    ports = [helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)], [helper.make_empty_tensor_value_info("y")]
    graph = helper.make_graph(nodes, "case", *ports)
    return helper.make_model_gen_version(graph, opset_imports=[helper.make_opsetid("", 17)])


def cast(source, output, to):
    return helper.make_node("Cast", [source], [output], to=to)


def test_what_a_converter_does_not_read_is_refused_by_name(monkeypatch):
    for kind in ("Elu", "Clip"):
        monkeypatch.setitem(CONVERTERS, kind, arithmetic.CONVERTERS["Relu"])
    import_onnx(model_of(helper.make_node("Elu", ["x"], ["y"], alpha=1.0)), [(1, 8)])
    with pytest.raises(InputError, match="its attribute alpha cannot"):
        import_onnx(model_of(helper.make_node("Elu", ["x"], ["y"], alpha=2.0)), [(1, 8)])
    limit = helper.make_node("Constant", [], ["top"], value_float=2.0)
    with pytest.raises(InputError, match="its input max cannot"):
        import_onnx(model_of(limit, helper.make_node("Clip", ["x", "", "top"], ["y"])), [(1, 8)])


def test_a_cast_to_bool_is_right_and_stays_so_in_integers():
    steps = cast("x", "b", TensorProto.BOOL), cast("b", "i", TensorProto.INT64), cast("i", "y", TensorProto.FLOAT)
    signal = np.float32([[0, 0.3, -0.3, 0, 5, -7, 1e-6, 1]])
    np.testing.assert_array_equal(outputs_of(import_onnx(model_of(*steps), [(1, 8)]), signal), signal != 0)


def test_rounding_to_integers_is_refused():
    back = cast("i", "y", TensorProto.FLOAT)
    with pytest.raises(InputError, match="rounds the signal to int32"):
        import_onnx(model_of(cast("x", "i", TensorProto.INT32), back), [(1, 8)])
    counted = cast("x", "b", TensorProto.BOOL), cast("b", "n", TensorProto.INT32)
    with pytest.raises(InputError, match=r"ReduceMean .* whole numbers"):
        import_onnx(model_of(*counted, helper.make_node("ReduceMean", ["n"], ["i"]), back), [(1, 8)])
