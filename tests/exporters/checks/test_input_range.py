"""Input outside the calibrated range gets a warning with its share."""

import dataclasses
import warnings

import numpy as np
import pytest

import smolk as api
from tests.exporters.tiny_models import RATE, dense, noise
from tinyml_smolk.errors import SmolkWarning

USUAL = np.random.default_rng(0).uniform(-1, 1, noise(40).shape).astype(np.float32)


def export(folder, precision, calibrate=USUAL):
    options = {"rate_hz": RATE, "normalisation": "none", "calibrate": calibrate}
    return api.export(dense(folder / "m.onnx"), folder / "b", precision, **options)


@pytest.mark.parametrize("precision", ["int8", "float32"])
def test_every_command_gives_the_share(tmp_path, precision):
    bundle, recording = export(tmp_path, precision), tmp_path / "r.csv"
    runs = [
        lambda: api.predict(bundle, recording, rate_hz=RATE).to_dict(),
        lambda: api.classify(bundle, recording, rate_hz=RATE).to_dict(),
        lambda: api.parity(bundle, recording, rate_hz=RATE),
        lambda: api.bench(bundle, recording, rate_hz=RATE, port="virtual"),
        lambda: api.stream(bundle, replay=recording, rate_hz=RATE),
    ]
    wave = np.sin(np.arange(USUAL.size) / 7)
    for run in runs:
        np.savetxt(recording, 2 * wave)
        with pytest.warns(SmolkWarning, match=r"6\d\.\d% of the samples .* outside the range"):
            assert run()["outside_range"] == pytest.approx(2 / 3, abs=0.02)
        np.savetxt(recording, 0.9 * wave)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*outside the range")
            assert run()["outside_range"] == 0


def test_an_int8_bundle_that_records_no_range_has_its_scale(tmp_path):
    bundle = export(tmp_path, "int8")
    details = {key: value for key, value in bundle.manifest.details.items() if key != "input_range"}
    older = dataclasses.replace(bundle, manifest=dataclasses.replace(bundle.manifest, details=details))
    with pytest.warns(SmolkWarning, match="outside the range"):
        assert api.parity(older, 2 * USUAL)["outside_range"] == pytest.approx(0.5, abs=0.05)


def test_a_float_bundle_with_no_calibration_knows_no_range(tmp_path):
    assert api.parity(export(tmp_path, "float32", None), 100 * USUAL)["outside_range"] is None
