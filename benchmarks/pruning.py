"""Both pruning methods on one curve, and the constants of the cost model.

python -m benchmarks.pruning curve CALIBRATION_FOLDER TEST_FOLDER [--model MODEL] [--plot FILE]
python -m benchmarks.pruning costs
"""

import argparse
import dataclasses
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from tinyml_smolk.datasets.load import load_windows, require_labels
from tinyml_smolk.figures import NEGATIVE, POSITIVE, STYLE, new_figure, save_figure
from tinyml_smolk.inference.evaluation import predict_masks
from tinyml_smolk.metrics.segmentation import score_masks
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.segmenter import PPG_SPEC, SmolkSegmenter
from tinyml_smolk.pruning.activations import pruning_path
from tinyml_smolk.pruning.correlated import DISTANCES, merge_correlated
from tinyml_smolk.pruning.costs import cost_terms, parameter_count
from tinyml_smolk.pruning.prune import calibration_signals, prune_by_activations

SHARES_REMOVED = (0.0, 0.25, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
# The paper's own setting, then all three lengths harder and harder.
RATIOS = ((0.35, 0, 0), (0.35, 0.35, 0.35), (1, 1, 1), (3, 3, 3), (10, 10, 10))
# A model, the share removed from it, and whether it is exported with --fast.
COST_SHAPES = (
    ("ppg-small", 0.0, False),
    ("ppg-medium", 0.0, False),
    ("ppg-medium", 0.5, False),
    ("ppg-large", 0.5, False),
    ("ppg-small", 0.0, True),
    ("ppg-medium", 0.0, True),
    ("ppg-large", 0.5, True),
)


def curve(name: str, calibration: Path, test: Path) -> dict[str, Any]:
    model = load_model(name)
    network, spec = model.network, model.spec
    assert isinstance(network, SmolkSegmenter)
    held_out = load_windows(test, spec)
    original = predict_masks(model, held_out.signals, spec)

    def removed(counts: tuple[int, ...]) -> float:
        return 1 - parameter_count(counts) / parameter_count(network.bank.counts)

    def point(pruned: SmolkSegmenter) -> dict[str, Any]:
        masks = predict_masks(dataclasses.replace(model, network=pruned), held_out.signals, spec)
        scores = score_masks(masks, require_labels(held_out))
        return {"removed": removed(pruned.bank.counts), "agreement": float(np.mean(masks == original)), **scores}

    path = pruning_path(network, calibration_signals(model, load_windows(calibration, spec)), spec)
    chosen = [next(step for step in path if removed(step.counts) >= share) for share in SHARES_REMOVED]
    methods = {"activations": [point(candidate.build(network)) for candidate in chosen]}
    for distance in DISTANCES:
        methods[distance] = [point(merge_correlated(network, ratios, distance)) for ratios in RATIOS]
    return {"model": model.name, "methods": methods}


@rc_context(STYLE)
def curve_figure(result: dict[str, Any]) -> Figure:
    figure = new_figure(3.3)
    dice, kept = figure.subplots(1, 2, sharex=True)
    original = result["methods"]["activations"][0]
    for (method, points), marker in zip(result["methods"].items(), "os^vD", strict=True):
        ours = method == "activations"
        points = sorted([original, *points], key=lambda point: point["removed"])
        look = {"color": POSITIVE, "linewidth": 1.6} if ours else {"color": NEGATIVE, "fillstyle": "none"}
        for axes, key, scale in ((dice, "dice", 1), (kept, "agreement", 100)):
            shares, values = [100 * point["removed"] for point in points], [scale * point[key] for point in points]
            axes.plot(shares, values, marker=marker, ms=4, label=method if ours else f"correlated, {method}", **look)
    dice.axhline(original["dice_all_artifact"], color="grey", linestyle="--", label="calling all artifact")
    dice.set(xlabel="Parameters removed (%)", ylabel=f"DICE of {result['model']}", xlim=(-2, 100))
    kept.set(xlabel="Parameters removed (%)", ylabel="Mask equal to the original's (%)")
    figure.legend(*dice.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def measured_cost(name: str, share: float, fast: bool) -> dict[str, Any]:
    from device_bench.bench import bench
    from exporters import export_model

    with tempfile.TemporaryDirectory() as scratch:
        checkpoint = Path(scratch) / "pruned.safetensors"
        counts = prune_by_activations(name, checkpoint, remove=share, limit=16)["after"]["kernels"]
        calibration = Path(scratch) / "windows.npy"
        np.save(calibration, load_windows("synthetic", PPG_SPEC, limit=16).signals)
        bundle = export_model(checkpoint, Path(scratch) / "bundle", fast=fast, calibrate=calibration)
        result = bench(bundle, "synthetic", port="virtual", windows=1)
    factor = bundle.manifest.details["fast"]["factor"] if fast else 1
    return {"counts": counts, "factor": factor, "cycles": result["cycles"], "flash_bytes": result["flash_bytes"]}


def costs() -> dict[str, Any]:
    """Constants for `pruning/costs.py` by least relative error, and each shape's error under them."""
    rows = [measured_cost(*shape) for shape in COST_SHAPES]
    constants, errors = {}, {}
    for name in ("cycles", "flash_bytes"):
        relative = np.array(
            [cost_terms(row["counts"], PPG_SPEC.window, row["factor"])[name] / row[name] for row in rows]
        )
        fitted = np.linalg.lstsq(relative, np.ones(len(rows)))[0]
        constants[name], errors[name] = fitted.round(4).tolist(), (relative @ fitted - 1).round(4).tolist()
    return {"measured": rows, "constants": constants, "relative_errors": errors}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    jobs = parser.add_subparsers(dest="job", required=True)
    jobs.add_parser("costs")
    drawing = jobs.add_parser("curve")
    drawing.add_argument("calibration", type=Path)
    drawing.add_argument("test", type=Path)
    drawing.add_argument("--model", default="ppg-large")
    drawing.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    if arguments.job == "costs":
        print(json.dumps(costs()))
        return
    result = curve(arguments.model, arguments.calibration, arguments.test)
    print(json.dumps(result))
    if arguments.plot:
        save_figure(curve_figure(result), arguments.plot)


if __name__ == "__main__":
    main()
