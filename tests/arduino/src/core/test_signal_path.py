"""The firmware's signal path, built for this computer, against Python's, on synthetic recordings."""

import collections
import itertools
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from exporters.backends.firmware import signal_constants
from exporters.backends.firmware.pulse_constants import pulse_ram_bytes
from exporters.backends.firmware.sketch import firmware_root
from tests.tinyml_smolk.pulses import EXTRA_BEATS
from tinyml_smolk import SignalSpec
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, add_artifacts, pulse_train
from tinyml_smolk.inference.masks import clean_beats
from tinyml_smolk.signal import pulse_guard, settling
from tinyml_smolk.signal.conditioning import resample, stages

MODULES = ("conditioning", "running_level", "settling", "pulse_guard", "beats")
SPECS = {
    "running": SignalSpec("segmentation", 32, 256, band_hz=(0.5, 10), normalisation="running", settling=True),
    "zscore": SignalSpec("segmentation", 64, 1920, band_hz=(0.9, 5), settling=True),
    "released": SignalSpec("segmentation", 64, 1920, band_hz=(0.9, 5)),
    "unfiltered": SignalSpec("segmentation", 100, 500, normalisation="running"),
    "upsampled": SignalSpec("segmentation", 125, 500, band_hz=(0.5, 8), normalisation="running", settling=True),
}


@pytest.fixture(scope="module", params=SPECS)
def c_port(request, tmp_path_factory):
    compiler = shutil.which("cc") or pytest.skip("no C compiler")
    spec, folder = SPECS[request.param], tmp_path_factory.mktemp("c_port")
    shutil.copytree(firmware_root() / "src" / "core", folder / "core")
    (folder / "model").mkdir()
    output = SimpleNamespace(shape=(spec.window,))
    manifest = SimpleNamespace(
        spec=spec, name="c_port", model_hash="0", output=output, streaming=None, library=None, engines={}
    )
    for name, text in signal_constants.signal_sources(manifest).items():
        (folder / "model" / name).write_text(text)
    sources = [Path(__file__).with_name("run_signal_path.c"), "model/signal_constants.c"]
    sources += [f"core/{module}.c" for module in MODULES]
    flags = ["-std=gnu11", "-Wall", "-Wextra", "-Werror", "-fsanitize=undefined", "-fno-sanitize-recover=all"]
    subprocess.run([compiler, *flags, "-I.", *sources, "-lm", "-o", "c_port"], cwd=folder, check=True)
    return spec, folder / "c_port"


def eventful_counts(seed):
    """Start-up samples, an unworn sensor, a finger that arrives, a jolt, motion, a tone and a ramp."""
    rng = np.random.default_rng(seed)
    bpm = (34, 72, 130, 205)[seed]
    pulse = np.r_[pulse_train(rng, int(70 * RATE_HZ), bpm), add_artifacts(rng, pulse_train(rng, int(60 * RATE_HZ)))[0]]
    worn = 150_000 + 30 * resample(pulse, RATE_HZ, 100)
    worn[3000:3100] += 9000 * np.sin(np.arange(100) / 7)
    tone, ramp = 150_000 + 200 * np.sin(np.arange(1000) / 11), 150_000 + 0.37 * np.arange(4500)
    return np.r_[[51_000, 90_000, 70_000], rng.normal(60_000, 1, 1234), worn, tone, ramp].round()


def on_the_board(program, counts):
    """The size of the state, and for each run its start and its results by kind."""
    done = subprocess.run([program], input=counts.astype(np.float32).tobytes(), capture_output=True, check=True)
    (_, size), *lines = map(str.split, done.stdout.decode().splitlines())
    runs = {}
    for kind, *numbers in lines:
        if kind == "start":
            run = runs[int(numbers[0])] = collections.defaultdict(list)
        else:
            run[kind] += map(float, numbers)
    return int(size), runs


@pytest.mark.parametrize("seed", range(4))
def test_the_board_gives_what_python_gives(c_port, seed):
    (spec, program), counts = c_port, eventful_counts(seed)
    _, runs = on_the_board(program, counts)
    restarts = settling.restarts(counts, 100) if spec.settling else []
    assert list(runs) == [0, *restarts]
    assert len(restarts) >= 2 * spec.settling
    compared = 0
    for (start, stop), run in zip(itertools.pairwise([*runs, len(counts)]), runs.values(), strict=True):
        level = counts[start:stop] - counts[start]
        steps, values = stages(level, 100, spec), np.array(run["value"])
        # Under half an int8 step. Single precision comes near that only beside the finger's step.
        unit = 1 if spec.normalisation == "running" else 30
        np.testing.assert_allclose(values, steps.signal[: len(values)], atol=0.02 * unit, rtol=1e-3)
        allowed = pulse_guard.allowed(level, 100, steps.filtered, spec)
        np.testing.assert_array_equal(run["allowed"], allowed[: len(run["allowed"])])
        clean = allowed & (np.arange(len(allowed)) // spec.rate_hz % 20 != 19)
        rates = clean_beats(steps.calm, clean, start / 100, spec.rate_hz)[0]
        last = min(start / 100 + len(run["allowed"]) / spec.rate_hz, 140)
        given = np.reshape(run["rate"], (-1, 2))
        np.testing.assert_allclose(given[given[:, 0] < last], rates[rates[:, 0] < last], atol=0.05)
        compared += len(given)
    assert compared > 40


@pytest.mark.parametrize("fault", EXTRA_BEATS)
def test_the_board_withholds_the_same_rates(c_port, fault):
    (spec, program), counts = c_port, (150_000 + 300 * EXTRA_BEATS[fault](60, 72)).round()
    (run,) = on_the_board(program, counts)[1].values()
    steps = stages(counts - counts[0], 100, spec)
    allowed = pulse_guard.allowed(counts - counts[0], 100, steps.filtered, spec)
    clean = allowed & (np.arange(len(allowed)) // spec.rate_hz % 20 != 19)
    rates, given = clean_beats(steps.calm, clean, 0, spec.rate_hz)[0], np.reshape(run["rate"], (-1, 2))
    last = len(run["allowed"]) / spec.rate_hz - 1
    assert 5 < len(given) < 48
    np.testing.assert_allclose(given[given[:, 0] < last], rates[rates[:, 0] < last], atol=0.05)


def test_the_state_is_no_larger_than_the_export_counts_on(c_port):
    spec, program = c_port
    history = 8 * signal_constants._phase_taps(spec, 100).shape[1]
    assert on_the_board(program, np.zeros(0))[0] <= pulse_ram_bytes(spec) + history
