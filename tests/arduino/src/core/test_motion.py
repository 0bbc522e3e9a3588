"""The C motion spectra and rate tracker against Python's, in the library and on the virtual board."""

import re

import numpy as np
import pytest

import smolk as api
from tests.arduino.library.test_library import desktop_results, size_of_state
from tests.tinyml_smolk.runs import assert_follows, recording, run


def eventful_run():
    """A synthetic run with a knock, a gap and a stuck pulse that end between whole seconds, and at last no pulse."""
    samples = np.hstack([run(110), run(150, pulse_size=0)[:, 5500:]])
    samples[0, 1000:1030] += 20_000
    samples[:, 2540:2617] = np.nan
    samples[0, 4040:4090] = samples[0, 4040]
    return samples


@pytest.mark.parametrize(("precision", "tolerance"), [("int8", 0.1), ("float32", 0.01)])
def test_the_library_gives_the_rates_of_predict(tmp_path, precision, tolerance):
    bundle, samples = api.export("ppg-motion", tmp_path / "bundle", precision, sensor_hz=50), eventful_run()
    rows, values, printed = desktop_results(bundle, samples, tmp_path)
    given = np.array(re.findall(r"(\d+) s: ([\d.]+) bpm", printed), float)
    np.testing.assert_allclose(given, api.predict(bundle, recording(samples)).heart_rate, atol=tolerance)
    assert_follows(given[given[:, 0] <= 110], 76)
    assert given[-1, 0] <= 130
    np.testing.assert_allclose(values[rows["label"] != "unreadable", 0], given[:, 1], atol=0.01)
    assert not values[rows["label"] == "unreadable"].any()
    assert size_of_state(bundle, tmp_path) == pytest.approx(bundle.manifest.library.state_bytes, rel=0.1)


@pytest.mark.parametrize("precision", ["int8", "float32"])
def test_the_board_makes_the_same_spectra(smolk, bundle_of, tmp_path, precision):
    options = ("--port", "virtual", "--data", "synthetic", "--windows", 24, "--report", tmp_path / "report.html")
    done = smolk("bench", bundle_of("ppg-motion", precision).path, *options)
    assert done.code == 0, done.out + done.err
