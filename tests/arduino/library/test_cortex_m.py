"""A bundle's library on emulated Cortex-M processors, against `predict`. The signals are synthetic."""

import numpy as np
import pytest

import smolk as api
from tests.arduino.library import cortex_m
from tests.arduino.library.building import run
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, add_artifacts, pulse_train
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal.conditioning import resample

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


@pytest.mark.parametrize("core", cortex_m.CORES)
def test_it_links_where_the_assembler_is_told_of_no_processor(bundle_of, tmp_path, core):
    """So Adafruit's SAMD cores build it."""
    bundle, gcc = bundle_of("ppg-live"), cortex_m.require_gcc()
    cortex_m.write_project(bundle, tmp_path)
    sources = bundle.library_path / "src"
    run(gcc, "-c", *sources.rglob("*.S"), cwd=tmp_path)
    flags = [*cortex_m.FLAGS[core].split(), f"-I{sources}", "-ffunction-sections", "-Wl,--gc-sections", "-nostartfiles"]
    run(gcc, *flags, "-T", "memory.ld", "main.c", *sources.rglob("*.c"), *tmp_path.glob("*.o"), "-lm", cwd=tmp_path)
    outcome = cortex_m.emulate(tmp_path / "a.out", core, PULSE)
    assert outcome.is_tuned == (core != "M0+")
    assert_as_predicted(outcome, bundle, PULSE)
