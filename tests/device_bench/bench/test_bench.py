import dataclasses
import html
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from device_bench.bench import bench
from device_bench.bench.speed_and_memory import speed_and_memory
from device_bench.board import Board, Duration, connect
from device_bench.stream import stream
from exporters.backends.tflite.interpreter import INTERPRETER
from smolk_cli.tables.board import bench_rows
from tests.device_bench.toys import OTHER, PPG
from tinyml_smolk.datasets.load import synthetic_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning

QUICK = ("--data", "synthetic", "--port", "virtual", "--windows", 3)


@pytest.fixture
def small(bundle_of):
    return bundle_of("ppg-small")


def test_a_segmenter_is_bit_exact_and_its_figures_add_up(smolk, small):
    outcome = smolk("bench", small.path, *QUICK, "--json")
    result = outcome.json
    assert (outcome.code, result["failures"], result["bit_exact"]) == (0, [], True)
    assert (result["board"], result["engine"], result["estimated"], result["windows"]) == ("virtual", "native", True, 3)
    assert result["agreement"] > 0.97
    assert result["dice"] == pytest.approx(result["dice_reference"], abs=0.03)
    assert result["latency_ms"] == pytest.approx((result["cycles"] + result["wait_cycles"]) / 64_000, rel=1e-3)
    around = result["normalisation_cycles"] + result["decision_cycles"]
    assert result["pipeline_cycles"] == pytest.approx(result["cycles"] + around, rel=1e-3)
    assert sum(layer["cycles"] for layer in result["layers"]) == pytest.approx(result["cycles"], rel=1e-3)
    native = small.manifest.engines["native"]
    assert [layer["name"] for layer in result["layers"]] == list(dict.fromkeys(native.layers))
    assert native.arena_bytes < result["ram_bytes"] < result["firmware_ram_bytes"] <= native.ram_bytes
    assert result["flash_bytes"] > 10_000


def test_each_missed_budget_is_named_and_exits_with_one(smolk, small):
    budgets = ("--max-latency-ms", 1, "--max-ram-kb", 1, "--max-dice-drop", 0.5)
    outcome = smolk("bench", small.path, *QUICK, *budgets)
    assert outcome.code == 1
    assert re.findall(r"failed: .*(latency|RAM|DICE)", outcome.err) == ["latency", "RAM"]
    assert "latency (estimate)" in outcome.out


def test_a_wrong_output_fails_exactness_and_the_dice_budget(small, monkeypatch):
    honest = Board.run_window

    def flipped(self, *arguments, **options):
        run = honest(self, *arguments, **options)
        return dataclasses.replace(run, output=~run.output)

    monkeypatch.setattr(Board, "run_window", flipped)
    result = bench(small, "synthetic", port="virtual", windows=3, max_dice_drop=0.01)
    assert not result["bit_exact"]
    differs, predictions, dice = result["failures"]
    assert f"differs from {INTERPRETER}'s in 3 of 3" in differs
    assert "predictions do not follow" in predictions
    assert "DICE is" in dice


def test_the_report_stands_alone_and_keeps_names_as_text(small, tmp_path):
    name = "<script>$\\x$ 心</script>"
    data = Windows(name, synthetic_windows(small.manifest.spec, 2, 0).signals)
    bench(small, data, port="virtual", report=tmp_path / "report.html", max_ram_kb=1)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert html.escape(name) in page
    assert "<script" not in page
    assert re.findall(r'<h2 id="(\w+)"', page) == ["masks", "layers", "memory"]
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "estimates" in page
    assert "over the budget of 1 KB" in page


def test_a_classifier_reports_classes_and_its_spectrum(bundle_of, tmp_path):
    result = bench(bundle_of("af-smolk"), "synthetic", port="virtual", windows=9, report=tmp_path / "report.html")
    assert (result["failures"], result["bit_exact"]) == ([], True)
    assert {"macro F1", "AUC AF", "agreement"} <= {label for label, _ in bench_rows(result)}
    assert result["pipeline_cycles"] > result["cycles"] + result["spectrum_cycles"] > result["cycles"]
    assert 'id="classes"' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_recording_with_a_rate_and_a_label_column(smolk, small, tmp_path):
    seconds = np.arange(6500) / 100
    rows = np.c_[np.sin(8 * seconds) + 0.1 * np.sin(3 * seconds), seconds > 50]
    np.savetxt(tmp_path / "in.csv", rows, "%.4g", ",", header="pulse,motion", comments="")
    options = ("--rate", 100, "--column", "pulse", "--labels", "motion", "--port", "virtual", "--json")
    result = smolk("bench", small.path, "--data", tmp_path / "in.csv", *options).json
    assert (result["windows"], result["bit_exact"]) == (2, True)
    assert 0 < result["dice_all_artifact"] < 0.5


@pytest.mark.parametrize(
    ("signals", "options", "complaint"),
    [
        (np.zeros((2, 1, 100)), {}, "shape"),
        (np.zeros((0, 1, 512)), {}, "shape"),
        (np.full((1, 1, 512), np.nan), {}, "not finite"),
        (np.zeros((1, 1, 512)), {"max_dice_drop": 0.1}, "needs labels"),
        (np.zeros((1, 1, 512)), {"max_latency_ms": np.nan}, "not a number"),
        (np.zeros((1, 1, 512)), {"windows": 0}, "at least one"),
        (np.zeros((1, 1, 512)), {"report": "model.onnx"}, "ends in .html"),
        (np.zeros((1, 1, 512)), {"report": f"{__file__}/report.html"}, "cannot be written"),
    ],
)
def test_bad_input_is_refused_before_the_board_runs(toy, signals, options, complaint):
    with pytest.raises(InputError, match=complaint):
        bench(toy(), Windows("mine", signals), port="no such port", **options)


def test_equal_layer_names_are_grouped_and_a_stalled_cycle_counter_is_noticed(toy):
    board = connect(toy(**OTHER), "virtual")
    run = board.run_window(np.ones((1, PPG.window)), by_layer=True)
    run = dataclasses.replace(run, layers=[Duration(1 + place % 3) for place in range(2500)], model_micros=90_000)
    with pytest.warns(SmolkWarning, match="its clock 90.0 ms"):
        layers = speed_and_memory(board.manifest, board.identity, [run], run)["layers"]
    assert [(layer["count"], layer["cycles"]) for layer in layers] == [(834, 834), (833, 2 * 833), (833, 3 * 833)]


def test_bench_and_stream_need_neither_torch_nor_tensorflow(small, tmp_path):
    bundle = shutil.copytree(small.path, tmp_path / "moved é")
    program = (
        "import sys; from device_bench.bench import bench; from device_bench.stream import stream;"
        "bench(sys.argv[1], 'synthetic', port='virtual', windows=1); stream(sys.argv[1], port='virtual', seconds=1);"
        "print({'torch', 'tensorflow'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", program, bundle], capture_output=True).stdout.strip() == b"set()"


def test_ten_replayed_minutes_of_a_wristband(bundle_of, shared_data):
    result = stream(bundle_of("ppg-medium", fast=True), replay=shared_data / "ppg/e4_hour", seconds=600)
    # Settling leaves out the wristband's first 4.25 s of start-up, and with them two of 285 windows.
    assert (result["samples"], result["samples_lost"], result["windows"]) == (60_000, 0, 283)
    assert result["agreement"] >= 0.97
    assert result["max_verdict_delay_s"] <= 4
