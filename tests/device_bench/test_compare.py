"""`smolk compare`, on a small model of the user's own."""

import dataclasses

import numpy as np
import pytest
import torch
from torch import nn

import exporters.export
from device_bench import compare as comparing
from device_bench.compare import compare
from tinyml_smolk.errors import CheckError, InputError, SmolkWarning


@pytest.fixture
def model(tmp_path):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv1d(1, 4, 8, stride=4), nn.ReLU(), nn.Flatten(), nn.Linear(60, 1))
    network[-1].bias.data[:] = 75
    torch.onnx.export(network, (torch.zeros(1, 1, 64),), tmp_path / "rate.onnx", dynamo=False)
    return tmp_path / "rate.onnx"


@pytest.fixture
def data(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(48, 1, 64)))
    return tmp_path / "x.npy"


@pytest.fixture
def exports(monkeypatch):
    """Each export's precision, --fast and calibration data. float16 then fails, and float32 does not fit."""
    calls, real = [], exporters.export.export_model

    def export(model, out, precision, fast, **options):
        calls.append((precision, fast, options["calibrate"]))
        if precision == "float16":
            raise CheckError("It overflows.", "Use int8.")
        bundle = real(model, out, precision, fast, **options)
        engines = bundle.manifest.engines
        engines["native"] = dataclasses.replace(engines["native"], fits=precision != "float32")
        return bundle

    monkeypatch.setattr(exporters.export, "export_model", export)
    return calls


def test_each_row_says_what_became_of_it_and_none_ends_the_run(smolk, model, data, exports, tmp_path, monkeypatch):
    benched, real = [], comparing.bench
    monkeypatch.setattr(comparing, "bench", lambda *given, **more: benched.append(given[1]) or real(*given, **more))
    outcome = smolk("compare", model, "--data", data, "--rate", 32, "--report", tmp_path / "report.html", "--json")
    rows = outcome.json["rows"]
    assert [(row["precision"], row["fast"]) for row in rows] == [
        (precision, fast) for precision in ("int8", "float16", "float32", "int16") for fast in (False, True)
    ]
    assert [row["status"] for row in rows[::2]] == ["ok", "failed", "does not fit", "ok"]
    assert outcome.code == 1 and outcome.json["failures"] == ["float16: It overflows. Use int8."]
    assert rows[0]["estimated"] and rows[0]["engine"] == "native" and rows[0]["cycles"] and rows[0]["model_bytes"]
    assert rows[0]["agreement"] is None and rows[4]["rms_error"] < 1e-4 < rows[0]["rms_error"]
    assert rows[6]["bit_exact"] and rows[6]["rms_error"] < rows[0]["rms_error"]
    assert all(text in (tmp_path / "report.html").read_text() for text in ("does not fit", "It overflows", "estimate"))

    # --fast cannot help a strided model, which one export shows for every precision.
    assert [fast for _, fast, _ in exports].count(True) == 1
    assert (rows[1]["same_as"], rows[1]["cycles"]) == ("int8", rows[0]["cycles"])

    (scored, scored_in_int16), calibration = benched, exports[0][2]
    assert scored is scored_in_int16
    assert (len(scored), len(calibration), rows[0]["windows"]) == (32, 16, 32)
    assert not {x.tobytes() for x in scored.signals} & {x.tobytes() for x in calibration.signals}


def test_calibrating_on_the_scored_data_is_said(model, data, exports, monkeypatch):
    monkeypatch.setattr(comparing, "bench", lambda *_, **__: {"windows": 0, "failures": []})
    with pytest.warns(SmolkWarning, match="48 of the 48 scored windows are calibration data"):
        assert "48 of the scored" in compare(model, data, calibrate=data, rate_hz=32)["calibration"]


def test_a_recording_with_no_rate_is_told_the_flag_that_gives_it(model, tmp_path):
    np.savetxt(tmp_path / "short.txt", np.sin(np.arange(300)))
    with pytest.raises(InputError, match="--data-rate"):
        compare(model, tmp_path / "short.txt", rate_hz=32)
    with pytest.raises(InputError, match="too few to keep some back"):
        compare(model, tmp_path / "short.txt", rate_hz=32, data_rate_hz=32)
