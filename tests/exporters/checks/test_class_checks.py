"""A converted model is held to each class that float gives, and a mask is called by its own name."""

import numpy as np
import pytest

import smolk as api
from exporters import pipeline
from tests.exporters.tiny_models import RATE, WINDOW, dense, noise, pointwise
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.agreement import class_faults

SIGNAL = {"rate_hz": RATE, "normalisation": "none"}


def faults(task, reference, ours):
    spec = SignalSpec(task, RATE, WINDOW, classes=("a", "b")[: len(reference[0])])
    comparison = task_of(spec).compare(np.array(ours), np.array(reference), None, spec)
    assert comparison["agreement"] >= 0.98
    return list(class_faults(comparison["agreement_by_class"]))


@pytest.mark.parametrize(("chance", "count", "fails"), [(0.55, 1, False), (0.95, 1, True), (0.55, 3, True)])
def test_a_rare_class_may_lose_one_near_tie_and_no_more(chance, count, fails):
    usual = [[0.9, 0.1]]
    assert bool(faults("classification", usual * 200 + [[1 - chance, chance]] * count, usual * (200 + count))) == fails
    assert bool(faults("multilabel", [[0.9]] * 200 + [[1 - chance]] * count, [[0.9]] * (200 + count))) == fails


def spiky():
    """A few huge dips take most of int8's levels, and the 1% of samples over the threshold lie within a few."""
    windows = noise(64)
    windows[::8, 0, 0] = -300
    return windows


def test_lost_peaks_fail_parity_and_bench_unless_the_fallback_keeps_them(tmp_path, monkeypatch):
    model, data = pointwise(tmp_path / "m.onnx", [0.2], [-0.2 * 2.45]), tmp_path / "windows.npy"
    np.save(data, spiky())
    kept = api.parity(api.export(model, tmp_path / "kept", calibrate=data, **SIGNAL), data)
    assert kept["failures"] == []
    assert kept["agreement_by_class"]["marked"]["dice"] > 0.9

    monkeypatch.setattr(pipeline.fallback, "_trials", lambda *_: ())
    with pytest.warns(SmolkWarning, match="No fallback to float"):
        lossy = api.export(model, tmp_path / "lossy", calibrate=data, **SIGNAL)
    for result in (api.parity(lossy, data), api.bench(lossy, data, port="virtual")):
        assert result["agreement"] > 0.98
        assert any("DICE of 'marked'" in failure for failure in result["failures"])


def test_data_of_one_class_is_pointed_out(tmp_path):
    bundle = api.export(dense(tmp_path / "m.onnx"), tmp_path / "b", "float32", **SIGNAL)
    assert not api.parity(bundle, noise(20))["one_class"]
    with pytest.warns(SmolkWarning, match="only one class"):
        assert api.parity(bundle, noise(1) + noise(20) / 1000)["one_class"]


@pytest.mark.parametrize(
    ("classes", "names"), [((), ["none", "marked"]), (("peak",), ["none", "peak"]), (("rest", "go"), ["rest", "go"])]
)
def test_a_mask_goes_by_its_own_name_and_keeps_its_keys(smolk, tmp_path, classes, names):
    bundle = api.export(pointwise(tmp_path / "m.onnx", [4], [-4]), tmp_path / "b", "float32", classes=classes, **SIGNAL)
    np.savetxt(tmp_path / "r.csv", noise(20).ravel())
    run = (bundle.path, tmp_path / "r.csv", "--rate", RATE, "--out", tmp_path / "out.csv")
    for command in ("predict", "segment"):
        assert "artifact" not in smolk(command, *run).out + (tmp_path / "out.csv").read_text()
    result = smolk("predict", *run, "--json").json
    assert {segment["label"] for segment in result["segments"]} == set(names)
    assert result["summary"]["artifact"] == result["summary"][names[1]]
    assert result["probabilities"]["artifact"] == result["probabilities"][names[1]]
    if not classes:
        streamed = api.stream(bundle, replay=tmp_path / "r.csv", rate_hz=RATE)
        assert streamed["label_fractions"]["marked"] == streamed["artifact_fraction"] > 0
