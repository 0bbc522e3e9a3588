from benchmarks.tables import PAGE, fill_tables


def timed(cycles):
    return {"cycles": cycles, "wait_cycles": 1_000_000}


def test_the_page_gets_measured_figures_and_empty_cells_for_the_rest():
    common = {"precision": "int8", "fast": False, "factor": 1, "macs": 2_000_000}
    scores = {"windows": 29, "agreement": 0.99, "name": "DICE", "value": 0.7, "float": 0.70001}
    rows = [
        common | {"model": "ppg-small", "scores": scores, "native": timed(2e6), "bakenn": {"refused": "No."}},
        common | {"model": "kws", "scores": None, "native": timed(3e6), "tuned": timed(4e6)},
    ]
    page = fill_tables(PAGE.read_text(encoding="utf-8"), rows)
    assert "| `ppg-small` | int8 | 2.00M |  |  |  |  |\n" in page
    assert "| `kws` | 2.00M | 4.00M | 5.00M |  |  |\n" in page
    assert "| 29 | 99.0% | +0.0000 DICE |" in page
    assert "| refused: No. |" in page
    assert "| `af-smolk` |" not in page
