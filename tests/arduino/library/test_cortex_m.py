"""A bundle's library on emulated Cortex-M processors, against `predict`. The signals are synthetic."""

import re

import numpy as np
import pytest

import smolk as api
from exporters.backends.firmware.sketch import firmware_root
from exporters.backends.firmware.stack import KERNEL_BYTES, USUAL_KERNEL_BYTES
from tests.arduino.library import cortex_m
from tests.arduino.library.building import run
from tinyml_smolk.datasets.synthetic.ecg import RATE_HZ as ECG_HZ
from tinyml_smolk.datasets.synthetic.ecg import synthetic_ecg_record
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, add_artifacts, pulse_train
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal.conditioning import resample

ASSEMBLY_FRAME = 64  # what the call graph cannot see: the registers that an inner loop saves
_RANDOM = np.random.default_rng(0)
_WORN = np.r_[
    pulse_train(_RANDOM, round(10 * RATE_HZ), 72), add_artifacts(_RANDOM, pulse_train(_RANDOM, round(10 * RATE_HZ)))[0]
]
PULSE = np.rint(300 * resample(_WORN, RATE_HZ, 100))[None]


def assert_as_predicted(outcome, bundle, samples):
    manifest = bundle.manifest
    expected = api.predict(bundle, Recording("test", samples, manifest.library.sensor_hz, manifest.spec.channels))
    assert len(outcome.values) == expected.values.size and np.ptp(expected.values) > 0.5
    assert np.quantile(np.abs(outcome.values - expected.values.ravel()), 0.97) < 0.03


@pytest.mark.parametrize("core", cortex_m.CORES)
def test_cmake_builds_it_for_each_core_with_the_tuned_kernels_where_they_run(bundle_of, tmp_path, core):
    bundle = bundle_of("ppg-live")
    outcome = cortex_m.emulate(cortex_m.build_with_cmake(bundle, tmp_path, core), core, PULSE)
    assert outcome.is_tuned == (core != "M0+")
    assert_as_predicted(outcome, bundle, PULSE)
    assert outcome.stack_bytes <= bundle.manifest.library.stack_bytes


@pytest.mark.parametrize("core", cortex_m.CORES)
def test_it_links_where_the_assembler_is_told_of_no_processor(bundle_of, tmp_path, core):
    """So Adafruit's SAMD cores build it."""
    bundle = bundle_of("ppg-live")
    outcome = cortex_m.emulate(cortex_m.build_by_hand(bundle, tmp_path, core), core, PULSE)
    assert outcome.is_tuned == (core != "M0+")
    assert_as_predicted(outcome, bundle, PULSE)


@pytest.mark.parametrize("model", ["ppg-motion", "af-smolk", "af-ecgencode"])
def test_the_stated_stack_is_enough_and_not_far_over(bundle_of, tmp_path, model):
    bundle = bundle_of(model)
    spec, library = bundle.manifest.spec, bundle.manifest.library
    if spec.kind.tracks_rate:
        time = np.arange(round(12 * library.sensor_hz)) / library.sensor_hz
        samples = np.sin(2 * np.pi * np.outer([1.3, 2.6, 2.6, 2.6], time)) + _RANDOM.normal(0, 0.1, (4, len(time)))
    else:
        samples = resample(synthetic_ecg_record("normal", 11, 1)[: len(spec.channels)], ECG_HZ, library.sensor_hz)
    outcome = cortex_m.emulate(cortex_m.build_by_hand(bundle, tmp_path, "M4"), "M4", samples)
    assert len(outcome.values) and 0 <= library.stack_bytes - outcome.stack_bytes < 640
    header = (bundle.library_path / "src" / f"{library.name}.h").read_text()
    assert f"#define {library.name.upper()}_STACK_BYTES {library.stack_bytes}\n" in header


def test_no_kernel_goes_deeper_than_the_export_counts_on(tmp_path):
    kernels = firmware_root() / "src" / "engines" / "native"
    sources = [path for path in kernels.glob("*.c") if path.name != "native_engine.c"]
    run(
        cortex_m.require_gcc(),
        *cortex_m.FLAGS["M4"].split(),
        "-Os",
        "-fcallgraph-info=su",
        "-c",
        *sources,
        cwd=tmp_path,
    )
    graph = "".join(path.read_text() for path in tmp_path.glob("*.ci"))
    frames = {name: int(size) for name, size in re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph)}
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    def depth(name):
        return frames.get(name, ASSEMBLY_FRAME) + max((depth(to) for by, to in calls if by == name), default=0)

    public = re.findall(r"^void (sm_\w+)\(", "".join(path.read_text() for path in kernels.glob("kernels*.h")), re.M)
    assert len(public) > 20
    assert {name: depth(name) for name in public if depth(name) > KERNEL_BYTES.get(name, USUAL_KERNEL_BYTES)} == {}
