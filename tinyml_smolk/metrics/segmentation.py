"""How well artifact masks match their labels."""

import math

import numpy as np

from tinyml_smolk.errors import InputError
from tinyml_smolk.results import MaskScores

__all__ = ["score_masks"]


def score_masks(masks: np.ndarray, labels: np.ndarray) -> MaskScores:
    """DICE, sensitivity and specificity, pooled over all samples; 1 is artifact.

    `dice_all_artifact` is what calling every sample artifact would score. DICE is 1 when neither side has any
    artifact; sensitivity or specificity is NaN when the labels lack its class.
    """
    flagged, artifact = np.asarray(masks, bool), np.asarray(labels, bool)
    if flagged.shape != artifact.shape:
        raise InputError(
            f"The masks are shaped {flagged.shape} and the labels {artifact.shape}.", "Give one label for each sample."
        )
    hits, flags, artifacts = (int(np.count_nonzero(x)) for x in (flagged & artifact, flagged, artifact))
    clean = artifact.size - artifacts
    return {
        "dice": _ratio(2 * hits, flags + artifacts, undefined=1.0),
        "sensitivity": _ratio(hits, artifacts),
        "specificity": _ratio(clean - (flags - hits), clean),
        "dice_all_artifact": _ratio(2 * artifacts, artifact.size + artifacts),
    }


def _ratio(part: int, whole: int, undefined: float = math.nan) -> float:
    return part / whole if whole else undefined
