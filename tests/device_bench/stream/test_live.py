"""ppg-live's streaming form on the virtual board, on a synthetic finger."""

import numpy as np
import pandas as pd
import pytest

from device_bench.boards.virtual.sensors import Sensors
from device_bench.reports import live_run as live_demo
from device_bench.stream import stream
from exporters import export_model
from exporters.running import segment_recording
from tests.device_bench.wires import Script, machine_of
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal import sliding

FINGER = live_demo.finger_recording()


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return export_model("ppg-live", tmp_path_factory.mktemp("live") / "bundle")


@pytest.fixture(scope="module")
def worn(bundle):
    result, _ = live_demo.live_run(bundle)
    return result, pd.read_csv(result["out"], comment="#")


def test_it_keeps_within_its_waits_work_and_memory(worn):
    result, _ = worn
    assert result["source"] == "synthetic"
    assert result["first_verdict_s"] <= 6
    assert result["first_heart_rate_s"] <= 10
    assert result["max_verdict_delay_s"] <= 3
    assert 45_000 < result["cycles_per_second"] <= 150_000
    assert result["static_ram_bytes"] <= 16 * 1024


def test_a_resting_finger_is_clean_and_a_jolt_is_not(worn):
    result, rows = worn
    masks = rows.set_index("time_s")["mask"].loc
    arrives, jolted, leaves = live_demo.ARRIVES_S, live_demo.JOLTED_S, live_demo.LEAVES_S
    assert rows["raw"].tolist() == FINGER.samples[0].tolist()
    assert (masks[:arrives] == sliding.NO_SIGNAL).all()
    assert (masks[arrives + 6 : jolted - 2] == sliding.CLEAN).mean() > 0.95
    assert (masks[jolted + 0.1 : jolted + 0.9] == sliding.ARTIFACT).all()
    assert (masks[jolted + 7 : leaves - 2] == sliding.CLEAN).mean() > 0.95
    assert masks[leaves - 3 :].notna().all(), "the last seconds before the finger leaves are labelled too"
    assert result["heart_rate_bpm"] == pytest.approx(live_demo.BPM, abs=2)


def test_a_replay_at_another_rate_agrees_with_segment_on_the_recording_itself(bundle, tmp_path):
    samples = -1e-3 * FINGER.samples[:, 800:5200:2]
    recording = Recording("test", samples, 50.0, ("PPG",))
    result = stream(bundle, replay=recording, out=tmp_path / "out.csv")
    desktop = segment_recording("ppg-live", recording)
    assert np.mean(pd.read_csv(tmp_path / "out.csv", comment="#")["mask"][::2] == desktop.verdicts) >= 0.98
    assert result["agreement"] >= 0.98
    rates, expected = dict(result["heart_rate"]), dict(desktop.to_dict()["heart_rate"])
    shared = rates.keys() & expected.keys()
    assert len(shared) >= max(20, len(expected) - 2, len(rates) - 2)
    assert [rates[time] for time in shared] == pytest.approx([expected[time] for time in shared], abs=0.5)


@pytest.mark.parametrize("delay", [0.45, 2.0])
def test_lost_samples_leave_it_in_step_with_segment(bundle, tmp_path, delay):
    def hold_up(port):
        port.machine.timer_masked_until = port.machine.seconds + delay

    sensors = Sensors()
    sensors.play(FINGER.samples[[0, 0], 500:].astype(int))
    result = stream(
        bundle, port=Script(machine_of(bundle, sensors), {10: hold_up}), seconds=22, out=tmp_path / "out.csv"
    )
    assert result["samples_lost"] > 0
    rows = pd.read_csv(tmp_path / "out.csv", comment="#")
    # The board's model looks ahead into the value held over a gap, where segment's sees the signal end.
    gap = rows["raw"].isna().argmax()
    compared = rows["mask"].drop(range(gap - 100, gap)).dropna()
    desktop = segment_recording(bundle.onnx_path, tmp_path / "out.csv").verdicts
    assert len(compared) > 1500
    assert np.mean(compared == desktop[compared.index]) >= 0.98
