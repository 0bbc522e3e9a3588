"""`--fast`."""

import numpy as np
import pytest
import torch
from scipy import signal
from torch import nn

from exporters.graph import execute
from exporters.passes.decimation import choose_decimation
from tests.exporters import pipeline
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide

SPEC = SignalSpec("segmentation", 64, 501)


def band_limited(top_hz, seed=0):
    noise = np.random.default_rng(seed).normal(size=(16, 1, SPEC.window))
    windows = signal.sosfiltfilt(signal.butter(8, top_hz, fs=64, output="sos"), noise, padtype="even")
    return (windows / windows.std()).astype(np.float32)


def graph_of(*layers):
    return pipeline.imported(nn.Sequential(*layers), (1, 1, SPEC.window)).graph


@pytest.fixture
def bank():
    return graph_of(nn.Conv1d(1, 8, 64, padding="same"), nn.ReLU(), nn.Conv1d(8, 1, 1), nn.Sigmoid())


def test_a_narrower_band_allows_a_larger_factor(bank):
    factors = [choose_decimation(bank, [band_limited(top)], None, SPEC)[1].factor for top in (0.5, 2.5, 5)]
    assert factors == sorted(factors, reverse=True)
    assert factors[0] > factors[-1] > 1


def test_the_reported_agreement_holds_on_other_windows(bank):
    fast, choice = choose_decimation(bank, [band_limited(2)], None, SPEC)
    masks = [decide(execute.run(graph, [band_limited(2, seed=1)]), SPEC) for graph in (bank, fast)]
    assert 0.05 < masks[0].mean() < 0.95
    assert np.mean(masks[0] == masks[1]) == pytest.approx(choice.agreement, abs=0.01)
    assert choice.agreement >= 0.97
    assert bank.macs / fast.macs == choice.mac_ratio > choice.factor


def test_labels_add_a_limit_on_dice(bank):
    windows = [band_limited(2)]
    labels = decide(execute.run(bank, windows), SPEC)
    unlabelled, labelled = (choose_decimation(bank, windows, given, SPEC)[1] for given in (None, labels))
    assert labelled.factor < unlabelled.factor
    assert (labelled.score_loss or 0) <= 0.005


def test_a_model_that_is_sure_of_its_calibration_data_gains_no_larger_factor():
    def choice(sureness):
        torch.manual_seed(0)
        kernels, mix = nn.Conv1d(1, 8, 64, padding="same"), nn.Conv1d(8, 1, 1)
        mix.weight.data *= sureness
        graph = graph_of(kernels, nn.ReLU(), mix, nn.Sigmoid())
        return choose_decimation(graph, [band_limited(2)], None, SPEC)[1]

    unsure, sure = choice(1), choice(12)
    assert sure.factor < unsure.factor
    assert (sure.close_shift or 0) <= 0.012


def test_a_loss_in_one_part_of_the_data_is_not_averaged_away(bank):
    windows = [np.concatenate([band_limited(2, seed) for seed in range(4)])]
    unlabelled, choice = choose_decimation(bank, windows, None, SPEC)
    # The last quarter's labels side with the whole model, and the others' with the fast one.
    labels = decide(execute.run(unlabelled, windows), SPEC)
    labels[48:] = decide(execute.run(bank, windows), SPEC)[48:]
    assert choose_decimation(bank, windows, labels, SPEC)[1].factor < choice.factor


def test_a_wide_band_falls_back(bank):
    graph, choice = choose_decimation(bank, [band_limited(30)], None, SPEC)
    assert (graph, choice.factor) == (bank, 1)
    assert "not band-limited" in choice.reason


def test_a_deep_network_falls_back():
    deep = graph_of(nn.Conv1d(1, 8, 9, padding=4), nn.ReLU(), nn.Conv1d(8, 1, 63, padding=31), nn.Sigmoid())
    assert "after the first kernels" in choose_decimation(deep, [band_limited(1)], None, SPEC)[1].reason


def test_a_classifier_averages_at_the_lower_rate():
    graph = graph_of(nn.Conv1d(1, 4, 64), nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(4, 2))
    windows = [band_limited(2)]
    fast, choice = choose_decimation(graph, windows, None, SignalSpec("classification", 64, 501, classes=("a", "b")))
    assert choice.mac_ratio > 10
    assert "gather" not in [node.kind for node in fast.nodes]
    np.testing.assert_allclose(execute.run(fast, windows), execute.run(graph, windows), atol=0.01)
