"""ppg-motion streaming on the virtual board, from a synthetic run."""

import contextlib

import numpy as np

import smolk as api
from smolk_cli.live_view import ResultsDisplay
from tests.tinyml_smolk.runs import assert_follows, recording, run, write_run


def test_a_replayed_run_gives_the_rates_of_predict(smolk, bundle_of, tmp_path):
    bundle, samples = bundle_of("ppg-motion"), run(50) * np.array([[1], [9.81], [9.81], [9.81]])
    samples[0, 1090:1167] = np.nan  # the finger lifts, and is back between two whole seconds
    path, out = write_run(tmp_path / "run.csv", samples), tmp_path / "stream.csv"
    result = smolk("stream", bundle.path, "--replay", path, "--out", out, "--json").json
    assert (result["sensor"], result["samples_lost"], result["agreement"]) == ("max30102+imu", 0, 1)
    assert result["cycles_per_second"] <= 500_000
    assert_follows(result["heart_rate"], 28)
    for source in (path, out):
        desktop = dict(api.predict(bundle, source).heart_rate)
        assert max(abs(bpm - desktop[second]) for second, bpm in result["heart_rate"]) <= 0.5
        assert len(desktop) - len(result["heart_rate"]) <= 1  # the resampler has yet to give the last second


def test_motion_over_no_pulse_is_shown_as_not_known(bundle_of):
    shown = []

    def view(title, timeline):
        return contextlib.nullcontext(lambda _: shown.append(ResultsDisplay(title, timeline)))

    result = api.stream(bundle_of("ppg-motion"), replay=recording(run(14, pulse_size=0)), view=view)
    assert result["windows"] >= 6 and result["heart_rate"] == []
    assert "RATE NOT KNOWN" in shown[-1].status().plain
