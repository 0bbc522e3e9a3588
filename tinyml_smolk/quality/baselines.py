"""The two indices that pSQI is compared with. Both learn a task's true performance from labelled ECG windows."""

import copy
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold
from torch import nn

from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import track
from tinyml_smolk.quality.features import ecg_features
from tinyml_smolk.quality.perturbation import without_baseline
from tinyml_smolk.signal.conditioning import resample

__all__ = ["feature_table", "fit_feature_index", "fit_learned_index"]

Index = Callable[[np.ndarray], np.ndarray]

_FOLDS = 5
_NETWORK_RATE_HZ = 125
_BATCH = 64
_PATIENCE = 5


def feature_table(windows: np.ndarray, rate_hz: float) -> np.ndarray:
    """`(count, 9)` features of single-lead windows `(count, time)`."""
    return np.array([ecg_features(window, rate_hz) for window in track(windows, "Measuring features")])


def _require_examples(examples: np.ndarray, performance: np.ndarray) -> None:
    if len(examples) != len(performance) or len(examples) < 2 * _FOLDS:
        raise InputError(
            f"There are {len(examples)} windows and {len(performance)} performances.",
            f"Give one for each window, and at least {2 * _FOLDS}.",
        )


def fit_feature_index(
    features: np.ndarray,
    performance: np.ndarray,
    *,
    depths: Sequence[int] = (5, 7, 9, 11),
    tree_counts: Sequence[int] = (100, 500, 1000),
    seed: int = 0,
) -> Index:
    """Boosted trees from `feature_table` rows to quality, with depth and count chosen by five-fold validation."""
    _require_examples(features, performance)

    def trees(depth: int, count: int) -> HistGradientBoostingRegressor:
        return HistGradientBoostingRegressor(max_depth=depth, max_iter=count, early_stopping=False, random_state=seed)

    errors = dict.fromkeys(((depth, count) for depth in depths for count in tree_counts), 0.0)
    folds = list(KFold(_FOLDS, shuffle=True, random_state=seed).split(features))
    for depth, (fit, check) in track([(depth, fold) for depth in depths for fold in folds], "Choosing trees"):
        # The first trees of the largest ensemble are the smaller ensembles.
        largest = trees(depth, max(tree_counts)).fit(features[fit], performance[fit])
        for count, predicted in enumerate(largest.staged_predict(features[check]), 1):
            if count in tree_counts:
                errors[depth, count] += np.sum((predicted - performance[check]) ** 2)
    best = trees(*min(errors, key=errors.__getitem__)).fit(features, performance)
    return lambda rows: np.clip(best.predict(rows), 0, 1)


def fit_learned_index(
    windows: np.ndarray, performance: np.ndarray, rate_hz: float, *, epochs: int = 50, seed: int = 0
) -> Index:
    """A network from windows `(count, time)` to quality, stopped early on a fifth of them.

    The paper fine-tunes an ECG foundation model. A small network trained from scratch stands in for it here.
    """
    _require_examples(windows, performance)
    inputs, targets = _network_inputs(windows, rate_hz), torch.tensor(performance, dtype=torch.float32)
    loss = nn.BCEWithLogitsLoss()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = _small_network()
        order = torch.randperm(len(inputs))
        check, fit = order[: len(order) // 5], order[len(order) // 5 :]
        optimiser = torch.optim.AdamW(network.parameters(), lr=2e-3)
        best, best_loss, best_epoch = network, np.inf, 0
        for epoch in track(range(epochs), "Training the learned index"):
            network.train()
            for batch in fit[torch.randperm(len(fit))].split(_BATCH):
                optimiser.zero_grad()
                loss(network(inputs[batch]), targets[batch]).backward()
                optimiser.step()
            checked = float(loss(_logits(network, inputs[check]), targets[check]))
            if checked < best_loss:
                best, best_loss, best_epoch = copy.deepcopy(network), checked, epoch
            if epoch - best_epoch >= _PATIENCE:
                break
    return lambda others: _logits(best, _network_inputs(others, rate_hz)).sigmoid().double().numpy()


def _small_network() -> nn.Module:
    widths = (1, 16, 16, 32, 32, 32)
    layers: list[nn.Module] = []
    for before, after in itertools.pairwise(widths):
        layers += [nn.Conv1d(before, after, 9, stride=2, padding=4, bias=False), nn.BatchNorm1d(after), nn.ReLU()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(widths[-1], 1), nn.Flatten(0))


def _network_inputs(windows: np.ndarray, rate_hz: float) -> torch.Tensor:
    signals = without_baseline(resample(windows, rate_hz, _NETWORK_RATE_HZ), _NETWORK_RATE_HZ)
    return torch.tensor(signals / (signals.std(-1, keepdims=True) + 1e-9), dtype=torch.float32)[:, None]


def _logits(network: nn.Module, inputs: torch.Tensor) -> torch.Tensor:
    network.eval()
    with torch.no_grad():
        return torch.cat([network(batch) for batch in inputs.split(_BATCH)])
