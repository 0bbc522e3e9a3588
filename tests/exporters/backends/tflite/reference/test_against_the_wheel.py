"""The NumPy reference gives TFLite Micro's bytes, for every operator that we write or import."""

import numpy as np
import pytest

from exporters.backends.tflite import interpreter
from exporters.backends.tflite.reference import KERNELS
from exporters.backends.tflite.writer import write_graph
from exporters.frontends.tflite import to_graph
from exporters.frontends.tflite.schema import operators_used, unpack
from exporters.frontends.tflite.shape_inference import open_tflite
from exporters.graph import Node, ops
from exporters.graph.table import operators_in
from tests.arduino.resolver.cases import build
from tests.exporters import int8_networks
from tests.exporters.backends.tflite.reference import cases
from tinyml_smolk.errors import CheckError

pytestmark = pytest.mark.skipif(not interpreter.HAS_MICRO, reason="TFLite Micro has no wheel here")

SEEDS = range(20)
NEVER_WRITTEN = ops.PORTS | ops.NATIVE_ONLY | ops.REWRITTEN
WRITTEN = [operator for operator in operators_in(Node) if operator not in NEVER_WRITTEN]
FROM_A_MATHS_LIBRARY = {"ELU", "LOGISTIC", "TANH", "LOG", "EXP", "SIN", "SOFTMAX"}


def runner(content, wheel, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interpreter, "HAS_MICRO", wheel)
        return interpreter.MicroRunner(content, **options)


def assert_same(content, inputs, exact=False, **options):
    ours, theirs = (runner(content, wheel, **options).run_all(inputs) for wheel in (False, True))
    for found, expected in zip(ours, theirs, strict=True):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        if not exact and found.dtype == np.float32 and FROM_A_MATHS_LIBRARY & set(operators_used(unpack(content))):
            np.testing.assert_allclose(found, expected, rtol=4e-7)
        else:
            np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("operator", WRITTEN, ids=lambda operator: operator.__name__)
def test_each_of_our_operators(operator):
    assert operator in cases.OPERATORS, "a new operator needs a case, and its builtins need kernels in the reference"
    for precision in ("int8",) if operator in cases.ONLY_INT8 else ("int8", "float32"):
        for seed in SEEDS[:4] if operator in ops.RECURRENT else SEEDS:
            graph, inputs = cases.graph_of(operator, precision, seed)
            assert operator in map(type, graph.nodes)
            assert_same(write_graph(graph), inputs, exact=precision == "int8")


@pytest.mark.parametrize(("family", "precision"), cases.FILES, ids=lambda value: getattr(value, "__name__", value))
def test_each_form_that_other_converters_write(family, precision):
    for seed in SEEDS:
        case = build(family, precision, seed)
        assert_same(case.content(), case.inputs)


def test_every_kernel_is_compared():
    contents = [build(*case, seed).content() for case in cases.FILES for seed in SEEDS]
    contents += [write_graph(cases.graph_of(operator, "int8", 0)[0]) for operator in WRITTEN]
    contents += [write_graph(cases.graph_of(kind, "float32", 0)[0]) for kind in operators_in(ops.Activation)]
    compared = {name for content in contents for name in operators_used(unpack(content))}
    assert set(KERNELS) - compared == set()


def test_what_an_imported_int8_file_may_hold_has_a_kernel_unless_tflite_micro_has_none():
    assert set(to_graph.TRANSLATORS) - set(KERNELS) == {"TILE"}
    case = build(lambda b: cases.files.move(b, "TILE", (2, 3), (2, 6), [[1, 2]]), "int8", 0)
    for wheel in (True, False):
        with pytest.raises(CheckError, match="TILE"):
            runner(case.content(), wheel)


@pytest.mark.parametrize("name", int8_networks.NAMES)
def test_every_layer_of_a_whole_network(name, request):
    content = int8_networks.content_of(name, request)
    graph = unpack(content).subgraphs[0]
    levels = np.random.default_rng(0).integers(-128, 128, graph.tensors[graph.inputs[0]].shape, np.int8)
    assert_same(content, [levels], exact=True, keep_layers=True)


@pytest.mark.parametrize("pad", [0, 2])
def test_a_file_whose_batches_are_padded_is_not_its_own_truth(pad, tmp_path):
    split = ("SPACE_TO_BATCH_ND", (1, 16 - pad, 3), (2, 8, 3), [[2], [(pad, 0)]])
    (path := tmp_path / "split.tflite").write_bytes(build(lambda b: cases.files.move(b, *split), "int8", 0).content())
    assert (open_tflite(path).content is None) == bool(pad)
