"""Settling, the pulse guard and the heart rate around a sliding window, on a synthetic finger."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from device_bench.board import connect
from device_bench.boards.virtual.sensors import Sensors
from device_bench.protocol import Kind
from device_bench.stream import stream
from exporters.running import segment_recording
from tests.device_bench.toys import PPG
from tests.device_bench.wires import Wire, machine_of
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal import sliding

# At this threshold the toy model calls every steady signal clean.
SETTLING = dataclasses.replace(PPG, settling=True, thresholds=(0.99,))
SECONDS = np.arange(3000) / 100
PHASE = 2 * np.pi * 1.25 * SECONDS
COUNTS = np.rint(120_000 - 400 * (np.sin(PHASE) + 0.4 * np.sin(2 * PHASE)))


@pytest.fixture
def bundle(toy):
    return toy(SETTLING, dtype="float32")


def replayed(bundle, counts, path):
    result = stream(bundle, replay=Recording("test", counts[None], 100.0, ("IR",)), out=path)
    return result, pd.read_csv(path, comment="#")


def seeing_the_pulse(bundle):
    sensors = Sensors()
    sensors.play(np.stack([COUNTS, COUNTS]).astype(int))
    return machine_of(bundle, sensors)


def test_start_up_samples_are_left_out_and_the_heart_rate_is_segments(bundle, tmp_path):
    counts = np.where(SECONDS < 0.05, 60_000, COUNTS)
    result, rows = replayed(bundle, counts, tmp_path / "out.csv")
    desktop = segment_recording(bundle.onnx_path, tmp_path / "out.csv")
    labelled = rows["mask"].notna().to_numpy()
    assert labelled.sum() > 2500
    assert not labelled[:5].any()
    assert result["clean_fraction"] > 0.95
    assert result["agreement"] > 0.999
    assert np.mean(desktop.verdicts[labelled] == rows["mask"][labelled]) > 0.999

    rates, expected = dict(result["heart_rate"]), dict(desktop.to_dict()["heart_rate"])
    assert len(rates) >= 18
    assert rates == pytest.approx({time: expected[time] for time in rates}, abs=0.11)
    assert result["heart_rate_bpm"] == pytest.approx(75, abs=0.2)
    assert rows["heart_rate_bpm"][2000:2100].tolist() == [rates[20]] * 100
    assert rows["heart_rate_bpm"][:300].isna().all()


def test_a_ramp_is_not_clean_and_has_no_heart_rate(bundle, tmp_path):
    result, rows = replayed(bundle, np.rint(120_000 + 73.3 * SECONDS), tmp_path / "out.csv")
    assert result["samples_judged"] > 2500
    assert (rows["mask"] == sliding.CLEAN).mean() <= 0.05
    assert (result["heart_rate_bpm"], result["heart_rate"]) == (None, [])


def test_the_plotter_gets_the_heart_rate_until_the_finger_leaves(bundle):
    machine = seeing_the_pulse(bundle)
    machine.run(33)
    rates = [float(line.rpartition(b"heart_rate:")[2]) for line in bytes(machine.sent).splitlines()]
    assert not any(rates[:400] + rates[-50:])
    assert rates[900:1800] == pytest.approx([75] * 900, abs=0.5)


def test_a_host_of_protocol_1_gets_only_the_events_that_it_knows(bundle):
    kinds = {}
    for offer in (b"", b"\2"):
        link = connect(bundle, Wire(machine := seeing_the_pulse(bundle))).link
        link.request(Kind.START, offer)
        machine.run(9.5)
        kinds[offer] = {message.kind for message in link.receive()}
    assert kinds[b""] == {Kind.SAMPLES, Kind.PREPARED, Kind.VERDICTS, Kind.STATUS}
    assert kinds[b"\2"] - kinds[b""] == {Kind.HEART_RATE, Kind.WORK}


def test_the_work_counts_the_model_once_a_hop_and_the_wait_starts_with_the_finger(toy, tmp_path):
    counts = np.where(SECONDS < 4, 900, COUNTS)
    idle, busy = (replayed(toy(cycles=n), counts, tmp_path / "out.csv")[0] for n in (0, 19_200_000))
    model_cycles = 19_200_000 * busy["windows"] / 26
    assert busy["cycles_per_second"] - idle["cycles_per_second"] == pytest.approx(model_cycles, rel=0.03)
    assert idle["first_verdict_s"] == pytest.approx(8.2, abs=0.1)
    assert busy["first_verdict_s"] - idle["first_verdict_s"] == pytest.approx(0.3, abs=0.06)
