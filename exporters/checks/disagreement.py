"""Tests whether the signal-quality index explains where a converted model disagrees with ONNX Runtime."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from exporters.bundle import Bundle, load_bundle
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.quality import model_task, psqi, separation_margin


def disagreement_by_quality(bundle: str | Path | Bundle, windows: Windows, agreement: np.ndarray) -> dict[str, Any]:
    """Sets each window's share of labels equal to ONNX Runtime's against its pSQI.

    The index is that of the float model, so it knows nothing of the quantisation.
    """
    quality = psqi(windows.signals, model_task(load_bundle(bundle).onnx_path), workers=None)
    scored = np.isfinite(quality)
    quality, lost = quality[scored], 1 - np.asarray(agreement, float)[scored]
    differs = lost > 0
    # Ties stay together, so for a classifier the low windows are those whose class the noise changes.
    low = (quality <= np.quantile(quality, 0.25)) & (quality < quality.max()) if len(quality) else differs
    varied = len(set(quality)) > 1 and len(set(lost)) > 1
    rank = stats.spearmanr(quality, -lost) if varied else None
    margin = separation_margin(quality, 1 - lost)
    return {
        "windows": len(quality),
        "disagreeing_windows": int(differs.sum()),
        "psqi_disagreeing": float(quality[differs].mean()) if differs.any() else None,
        "psqi_agreeing": float(quality[~differs].mean()) if not differs.all() else None,
        "low_windows": int(low.sum()),
        "disagreement_in_low": float(lost[low].sum() / lost.sum()) if differs.any() else None,
        "spearman": float(rank.statistic) if rank else None,
        "p_value": float(rank.pvalue) if rank else None,
        "margin": margin.margin if margin else None,
    }
