"""Every stage knows what to do with every operator, and never gives one the code of another."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from exporters.backends.firmware.sketch import firmware_root
from exporters.backends.native.layers import FLOAT_LAYERS, INT8_LAYERS, INT16_LAYERS
from exporters.backends.tflite.builtins import BUILTINS
from exporters.frontends.tflite.to_graph import TRANSLATORS
from exporters.graph import Graph, Node, Quantisation, Window, ops
from exporters.graph.table import OperatorTable, operators_in
from tests.exporters.pipeline import in_native
from tinyml_smolk.errors import CheckError


@pytest.mark.parametrize("table", [BUILTINS, INT8_LAYERS, INT16_LAYERS, FLOAT_LAYERS], ids=lambda table: table.user)
def test_a_table_decides_each_operator_once(table):
    assert not table.undecided()
    assert not set(table.entries) & set(table.absent)


def test_an_operator_has_an_int16_kernel_where_its_record_says_so():
    computing = {operator for operator in INT16_LAYERS.entries if not operator.keeps_scale} - {ops.Concat}
    assert computing == {operator for operator in operators_in(Node) if operator.has_int16_kernel}


def test_an_operator_without_an_entry_does_not_get_its_familys():
    table = OperatorTable("A backend", {ops.Pool: "any pool", ops.MaxPool: "max"}, absent={})
    port = ops.Input((), (1, 1, 8, 2))
    assert ops.AveragePool in table.undecided()
    with pytest.raises(CheckError, match="cannot take average_pool at mean"):
        table[ops.pool(ops.AveragePool, port, Window((1, 2)), "mean")]


@pytest.mark.parametrize("length", [2, 8])
def test_an_int8_average_pool_is_never_run_as_a_max_pool(length):
    port = ops.Input((), (1, 1, 8, 2), "x", Quantisation(0.1, 0))
    mean = ops.pool(ops.AveragePool, port, Window((1, length))).but(quant=port.quant)
    steps = np.array([[1, -1], [2, -2], [100, 7], [-120, 0], [5, 5], [5, 6], [127, -128], [127, -128]])
    means = sliding_window_view(steps, length, axis=0).mean(-1).ravel()
    halves_away_from_zero = np.sign(means) * np.floor(np.abs(means) + 0.5)
    assert in_native(Graph((port,), mean), [0.1 * steps[None]])[0].tolist() == halves_away_from_zero.tolist()


def test_what_the_quantiser_takes_has_a_float_reference():
    added_later = {ops.Requantise, ops.Quantise, ops.Dequantise, ops.FineSoftmax, ops.Pick}
    assert {operator for operator in BUILTINS.entries if operator.compute is Node.compute} <= added_later


@pytest.mark.parametrize("operator", operators_in(ops.Activation))
def test_an_activation_is_read_back_and_has_a_float_kernel(operator):
    assert operator.builtin in TRANSLATORS
    cases = "".join(path.read_text() for path in (firmware_root() / "src").rglob("*.c"))
    assert f"case SM_{operator.__new__(operator).kind.upper()}:" in cases
