import pytest

from benchmarks.cases import Case
from benchmarks.tables import PAGE, fill_table, markdown
from benchmarks.targets import Target, cells, page_cells


@pytest.mark.parametrize(
    "cycles, engine_ratio, ending",
    [
        (10e6, 1.01, "1.010 | yes"),
        (10.2e6, 1.01, "1.010 | no"),
        (10e6, 1.3, "1.300 | no"),
        (10e6, None, "not on record | on `native`"),
    ],
)
def test_a_row_stands_beside_its_record_and_says_whether_it_is_met(cycles, engine_ratio, ending):
    row = cells(Target("`vww`", Case("vww"), cycles, 10.1e6, record=10.7e6), engine_ratio)
    assert f"| `vww` | {cycles / 1e6:.2f}M | 10.10M | 10.70M |  | {ending} |\n" in markdown([row])


def test_the_manual_gets_the_figure_and_the_record_without_the_target():
    row = page_cells(Target("`vww`", Case("vww"), 10e6, 10.1e6, record=10.7e6), None)
    assert "| `vww` | 10.00M | 10.70M |  |\n" in fill_table(PAGE.read_text(encoding="utf-8"), "records", [row])
