"""Holds a model to each class that its reference gives.

Overall agreement cannot do that: where 1% of the samples are peaks, a model that marks nothing scores 99%.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tinyml_smolk.results import ClassAgreement

MIN_CLASS_DICE = 0.9
NEAR_TIE = 0.15  # how far a probability may be from where the label changes
_FEWEST_FOR_TWO_TIES = 8  # windows
_NAMED_CLASSES = 3

ByClass = Mapping[str, ClassAgreement]


def agreement_by_class(
    ours: np.ndarray, reference: np.ndarray, near_ties: np.ndarray, names: Sequence[str]
) -> dict[str, ClassAgreement]:
    """Counts each class that either side gives. The arrays are flags, shaped `(windows, positions, classes)`."""
    counts = [flags.sum((0, 1)).tolist() for flags in (reference, ours, ours & reference)]
    # A stretch along time has two ends, and each may be a near tie. Few windows would then leave little to check.
    excused_windows = 2 if reference.shape[1] > 1 and len(reference) >= _FEWEST_FOR_TWO_TIES else 1
    ties_by_window = ((ours != reference) & near_ties).sum(1)
    excused = np.sort(ties_by_window, 0)[-excused_windows:].sum(0).tolist()
    return {
        name: {"dice": 2 * both / (wanted + given), "reference": wanted, "given": given, "both": both, "excused": ties}
        for name, wanted, given, both, ties in zip(names, *counts, excused, strict=True)
        if wanted + given
    }


def gives_one_class(flags: np.ndarray) -> bool:
    """Whether flags `(windows, positions, classes)` are the same everywhere."""
    return bool((flags == flags[0, 0]).all())


def class_losses(by_class: ByClass) -> dict[str, float]:
    """Gives 1 - DICE for each class of the reference, without the near ties that are excused."""
    losses = {}
    for name, counts in by_class.items():
        total = counts["reference"] + counts["given"]
        if counts["reference"]:
            losses[name] = (total - 2 * counts["both"] - counts["excused"]) / total
    return losses


def class_faults(by_class: ByClass, min_dice: float = MIN_CLASS_DICE, reference: str = "ONNX Runtime") -> Iterator[str]:
    """Describes the classes whose DICE is too low, worst first."""
    losses = class_losses(by_class)
    lost = sorted((name for name in losses if 1 - losses[name] < min_dice), key=lambda name: -losses[name])
    for name in lost[:_NAMED_CLASSES]:
        counts = by_class[name]
        yield (
            f"The DICE of {name!r} against {reference} is {counts['dice']:.2f}, under {min_dice:.2f}: the model keeps "
            f"{counts['both']:,} of {counts['reference']:,} and adds {counts['given'] - counts['both']:,}."
        )
    if rest := lost[_NAMED_CLASSES:]:
        yield f"{len(rest):,} more classes are under that limit too."
