"""Small segmenters and labelled folders for tests."""

import numpy as np
import torch

from tinyml_smolk.datasets.load import synthetic_windows
from tinyml_smolk.datasets.synthetic.ppg import add_artifacts, pulse_train
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.segmenter import PPG_SPEC, SmolkSegmenter


def random_segmenter(counts=(2, 2, 2), seed=0):
    torch.manual_seed(seed)
    network = SmolkSegmenter(counts)
    torch.nn.init.normal_(network.weights)
    return Model(network, PPG_SPEC)


def labelled_folder(folder, count=4, seed=5):
    windows = synthetic_windows(PPG_SPEC, count, seed)
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "scaled_ppgs.npy", windows.signals[:, 0].astype(np.float64))
    np.save(folder / "seg_labels.npy", windows.labels.astype(np.float64))
    return folder


def collection(path, names, labelled=True):
    """A minute at 64 Hz for each one-letter name. A mask leaves its last second unlabelled."""
    arrays = {}
    for name in names:
        rng = np.random.default_rng(ord(name))
        arrays[f"{name}/ppg"] = pulse_train(rng, 3840)
        if labelled:
            arrays[f"{name}/ppg"], mask = add_artifacts(rng, arrays[f"{name}/ppg"])
            arrays[f"{name}/mask"] = np.r_[mask[:-64], np.full(64, -1)]
    np.savez(path, names=list(names), rate_hz=64, **arrays)
    return path


def assert_refused(outcome, words, code=2):
    errors = [line for line in outcome.err.splitlines() if line.startswith("error:")]
    assert (outcome.code, len(errors)) == (code, 1), outcome.err
    assert words in errors[0]
    assert outcome.err.rstrip().endswith(errors[0])
