"""The core's arithmetic against scipy's, as Cortex-M4 machine code."""

import dataclasses
import shutil

import numpy as np
import pytest

from device_bench.bench.against_desktop import is_decided, is_prepared
from device_bench.board import connect
from exporters.backends.firmware.signal_constants import core_ram_bytes
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.spec import SignalSpec

PAPER = SignalSpec("segmentation", 64.0, 1920, band_hz=(0.9, 5.0), smoothing=151)
SPECTRAL = SignalSpec("classification", 64.0, 640, spectrum=True, classes=("a", "b", "c"))
LEADS = tuple("abcdefghijkl")
CASES = {
    "paper": (PAPER, "int8", "clang"),
    "paper, gcc": (PAPER, "int8", "gcc"),
    "float mask": (dataclasses.replace(PAPER, window=700, smoothing=301, thresholds=(0.4,)), "float32", "clang"),
    "logits": (dataclasses.replace(PAPER, window=600, smoothing=255, thresholds=(0.0,)), "logits", "gcc"),
    "all edge": (SignalSpec("segmentation", 100.0, 33, smoothing=33, normalisation="none"), "float32", "gcc"),
    "spectrum": (SPECTRAL, "int8", "clang"),
    "prime spectrum": (
        SignalSpec("classification", 50.0, 97, spectrum=True, classes=("a", "b"), thresholds=(0.3,)),
        "float32",
        "gcc",
    ),
    "odd spectrum": (dataclasses.replace(SPECTRAL, window=105, normalisation="none"), "float32", "gcc"),
    "twelve leads": (
        SignalSpec("multilabel", 500.0, 250, LEADS, classes=LEADS, thresholds=tuple(np.linspace(0.1, 0.9, 12))),
        "float32",
        "clang",
    ),
}


def board_for(toy, spec, dtype="int8", compiler="clang"):
    if compiler == "gcc" and not shutil.which("arm-none-eabi-gcc"):
        pytest.skip("arm-none-eabi-gcc is not installed")
    return connect(toy(spec, dtype=dtype), "virtual", compiler=compiler)


def windows(spec):
    rng, shape = np.random.default_rng(1), (len(spec.channels), spec.window)
    waves = np.sin(np.arange(spec.window) / 37) + 0.3 * rng.normal(size=shape)
    spike = np.where(np.arange(spec.window) == 1, 1e4, rng.normal(size=shape))
    extremes = [1e5 + 20 * waves, 1e-6 * waves, spike, np.full(shape, 0.1), np.zeros(shape)]
    return np.array([waves, *rng.normal(size=(3, *shape)), *extremes], np.float32)


@pytest.mark.parametrize("case", CASES)
def test_preparation_and_predictions_equal_the_desktops(toy, case):
    board = board_for(toy, *CASES[case])
    manifest, predictions = board.manifest, set()
    for index, window in enumerate(windows(manifest.spec)):
        run = board.run_window(window)
        assert is_prepared(window, run, manifest.inputs, manifest.spec), index
        assert is_decided(run, manifest.output, manifest.spec), index
        predictions |= set(run.predictions.ravel().tolist())
    assert len(predictions) > 1


@pytest.mark.parametrize("case", CASES)
def test_core_ram_bytes_is_a_close_upper_bound(toy, case):
    board = board_for(toy, *CASES[case])
    sampler_stack = 512
    core = board.identity.static_ram_bytes - board.identity.arena_bytes
    assert core - sampler_stack <= core_ram_bytes(board.manifest.spec, board.manifest.library) <= core + 1024


def test_the_checks_notice_a_wrong_input_or_prediction(toy):
    board, window = board_for(toy, PAPER), windows(PAPER)[0]
    run = board.run_window(window)
    assert not is_prepared(np.roll(window, 1), run, board.manifest.inputs, PAPER)
    assert not is_decided(
        dataclasses.replace(run, predictions=np.roll(run.predictions, 1)), board.manifest.output, PAPER
    )


def test_a_float16_input_is_rounded_as_numpy_does(toy):
    spec = SignalSpec("multilabel", 100.0, 64, normalisation="none", classes=("a",))
    window = windows(spec)[0]
    run = board_for(toy, spec, "float16").run_window(window)
    assert run.inputs[0].tobytes() == model_inputs(window[None], spec)[0].astype(np.float16).tobytes()


@pytest.mark.parametrize("compiler", ["clang", "gcc"])
def test_preparation_and_smoothing_keep_to_their_cycle_budget(toy, compiler):
    run = board_for(toy, PAPER, compiler=compiler).run_window(windows(PAPER)[0])
    assert (run.normalising + run.decision).cycles <= 600_000


def test_the_spectrum_keeps_to_its_cycle_budget(toy):
    assert 0 < board_for(toy, SPECTRAL).run_window(windows(SPECTRAL)[0]).spectrum.cycles <= 600_000
