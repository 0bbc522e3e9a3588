import numpy as np
import pytest
import torch

from tests.tinyml_smolk.segmenters import assert_refused, random_segmenter
from tinyml_smolk.datasets.load import synthetic_windows
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.checkpoints import load_model, save_model
from tinyml_smolk.models.segmenter import PPG_SPEC, SmolkSegmenter
from tinyml_smolk.pruning.activations import pruning_path
from tinyml_smolk.pruning.correlated import DISTANCES, merge_correlated
from tinyml_smolk.pruning.costs import estimate_cost
from tinyml_smolk.pruning.prune import prune_by_activations, prune_correlated

WINDOWS = synthetic_windows(PPG_SPEC, 12, seed=3)


@pytest.fixture
def prune(smolk, tmp_path):
    np.save(tmp_path / "windows.npy", WINDOWS.signals[:6])
    model = load_model("ppg-medium")
    save_model(Model(model.network, model.spec), tmp_path / "model")
    return lambda *options: smolk(
        "prune", tmp_path / "model", "--data", tmp_path / "windows.npy", "--out", tmp_path / "pruned", *options
    )


def test_a_merge_follows_the_papers_equations():
    kernels = [torch.full((192,), value) for value in (0.5, -3.0, 0.4)]
    network = SmolkSegmenter.of(kernels, torch.tensor([0.1, 0.2, 0.3]), torch.tensor([2.0, 1.0, 5.0]))
    merged = merge_correlated(network, (0.34, 0, 0), "euclidean")
    # The effects are 2 * 0.5 and 5 * 0.4, so the third kernel stays, with weight (1 + 2) / 0.4.
    assert [float(taps[0]) for taps in merged.bank.kernels()] == pytest.approx([-3.0, 0.4])
    assert merged.weights.tolist() == pytest.approx([1.0, 7.5])
    assert merged.bank.biases().tolist() == pytest.approx([0.2, 0.4])
    assert network.bank.biases().tolist() == pytest.approx([0.1, 0.2, 0.3])


def test_each_distance_has_its_own_nearest_kernel():
    time = torch.arange(64) * 2 * torch.pi / 16
    base = time.sin()
    others = {
        "euclidean": base + 0.1 * (2 * time).cos(),
        "cosine": 3 * base + 0.01 * (2 * time).cos(),
        "manhattan": base + (torch.arange(64) == 5),
        "spectral": time.cos(),
    }
    for name, distance in DISTANCES.items():
        from_base = distance(torch.stack([base, *others.values()]).double().numpy())[:4]
        assert list(others)[from_base.argmin()] == name


def test_each_length_has_its_own_ratio():
    assert merge_correlated(random_segmenter((4, 4, 4)).network, (0.25, 0, 9), "cosine").bank.counts == (3, 4, 1)


def test_a_copy_and_a_dead_kernel_go_first_at_no_cost():
    original = random_segmenter((2, 0, 1)).network
    first, second, short = original.bank.kernels()
    weights = torch.tensor([1.0, 0.7, -1.5, 4.0, 1.0])
    network = SmolkSegmenter.of([first, 2 * first, second, short, short], torch.tensor([0, 0, 0, -99.0, 0]), weights)
    path = pruning_path(network, WINDOWS.signals[:4], PPG_SPEC)
    assert [len(candidate.kept) for candidate in path] == [5, 4, 3, 2, 1]
    assert path[2].counts == (2, 0, 1)
    before, after = (Model(each, PPG_SPEC).predict(WINDOWS.signals[4:6]) for each in (network, path[2].build(network)))
    np.testing.assert_allclose(after, before, atol=0.01)


@pytest.mark.filterwarnings("ignore:The pruned model keeps only")
def test_activations_keep_more_of_the_mask_than_the_published_method(tmp_path):
    theirs = prune_correlated("ppg-medium", tmp_path / "theirs", ratios=(0.5, 0.5, 0.5), data=WINDOWS)
    ours = prune_by_activations("ppg-medium", tmp_path / "ours", remove=theirs["removed"], data=WINDOWS)
    assert ours["removed"] >= theirs["removed"] > 0.15
    assert 1 - ours["agreement"] < (1 - theirs["agreement"]) / 2


@pytest.mark.parametrize(
    ("key", "option", "unit", "fast"),
    [
        ("cycles", "--max-cycles", 1, ()),
        ("cycles", "--max-cycles", 1, ("--fast",)),
        ("flash_bytes", "--max-flash-kb", 1024, ()),
    ],
)
def test_a_budget_is_met_and_used(prune, tmp_path, key, option, unit, fast):
    budget, one_fewer = (getattr(estimate_cost((long, 9, 9), 1920, bool(fast)), key) for long in (9, 8))
    after = prune(option, budget / unit, *fast, "--json").json["after"]
    assert one_fewer < after[key] <= budget
    network = load_model(tmp_path / "pruned").network
    assert list(network.bank.counts) == after["kernels"]
    assert sum(parameter.numel() for parameter in network.parameters()) == after["parameters"] < 8592


def test_a_looser_dice_target_removes_more(prune):
    tight, loose = (prune("--max-dice-drop", drop, "--json").json for drop in (0.02, 0.1))
    assert tight["dice_drop"] <= 0.02 < loose["dice_drop"] <= 0.1
    assert 0 < tight["removed"] < loose["removed"]
    assert not tight["labelled"]


@pytest.mark.parametrize(
    ("options", "words", "code"),
    [
        (("--max-cycles", 10), "Even one kernel", 1),
        (("--remove", 0.95, "--max-dice-drop", 0.001), "was not written", 1),
        (("--remove", 50), "such as 0.5", 2),
        (("--max-cycles", "nan"), "not a number", 2),
        (("--ratios", -1, 0, 0), "0 or more", 2),
        (("--distance", "cosine", "--remove", 0.5), "--remove", 2),
    ],
)
def test_an_impossible_request_writes_nothing(prune, tmp_path, options, words, code):
    assert_refused(prune(*options), words, code)
    assert not (tmp_path / "pruned").exists()


def test_the_original_is_never_replaced(prune, tmp_path):
    assert_refused(prune("--out", tmp_path / "model"), "the model itself")
    assert_refused(prune("--out", tmp_path / "windows.npy"), "not a checkpoint")


def test_the_table_calls_costs_estimates(prune):
    table = prune("--distance", "spectral").out
    assert "correlated" in table
    assert table.count("estimate") == 2


def test_a_ruined_model_is_warned_of(prune):
    assert "keeps only" in prune("--remove", 0.98).err
    assert "keeps only" not in prune("--remove", 0.1).err
