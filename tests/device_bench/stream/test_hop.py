"""A result for every hop, in `predict` and live on the virtual board."""

import dataclasses

import numpy as np
import pytest

import smolk as api
from tests.device_bench.stream.test_tasks import CLASSES, RECORDING, SIGNAL, VALUES
from tinyml_smolk.errors import InputError


def assert_streams_as_predicted(result, expected, tolerance):
    """The replay ends with the recording, while `predict` also flushes the resampler."""
    count = len(result["results"])
    assert result["samples_lost"] == 0
    assert count >= len(expected.spans) - 1
    np.testing.assert_allclose([window["start"] for window in result["results"]], expected.spans[:count, 0], atol=1e-3)
    values = [list(window["values"].values()) for window in result["results"]]
    np.testing.assert_allclose(values, expected.values[:count], atol=tolerance)


@pytest.mark.parametrize("hop", [7, 100, 400])
def test_whole_windows_stream_at_every_hop(toy, hop):
    bundle = toy(dataclasses.replace(CLASSES, hop=hop), dtype="float32")
    expected = api.predict(bundle.onnx_path, RECORDING)
    np.testing.assert_allclose(expected.spans[:, 0], np.arange(0, 11 * 125 + 1, hop) / 125)
    assert_streams_as_predicted(api.stream(bundle, replay=RECORDING), expected, 0.01)


def test_a_model_slower_than_its_hop_skips_windows_and_loses_no_sample(toy):
    bundle = toy(dataclasses.replace(CLASSES, hop=25), dtype="float32", cycles=40_000_000, layers=10)
    result = api.stream(bundle, replay=RECORDING, seconds=6)
    assert 4 <= len(result["results"]) <= 9
    assert (result["samples_lost"], result["agreement"]) == (0, 1)
    assert result["rms_error"] < 1e-4


def test_predict_takes_a_hop_of_its_own(toy):
    path = toy(VALUES, dtype="float32").onnx_path
    side_by_side, overlapping = api.predict(path, RECORDING), api.predict(path, RECORDING, hop=50)
    np.testing.assert_array_equal(overlapping.values[::5], side_by_side.values[:6])
    np.testing.assert_array_equal(api.predict(path, RECORDING, hop=250).values, side_by_side.values)


@pytest.mark.parametrize(("spec", "hop"), [(CLASSES, -1), (CLASSES, 2.5), (SIGNAL, 200)])
def test_an_impossible_hop_is_refused(spec, hop):
    with pytest.raises(InputError, match="hop"):
        dataclasses.replace(spec, hop=hop)
