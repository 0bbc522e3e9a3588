"""The signal-quality index for exported models, and whether it explains where they disagree with ONNX Runtime."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from exporters.bundle import Bundle, load_bundle
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.locality import Reach
from tinyml_smolk.predictors import Predictor, load_predictor
from tinyml_smolk.preparation import model_inputs
from tinyml_smolk.quality import model_task, psqi, separation_margin

__all__ = ["open_model"]


class BundleModel:
    """A bundle's model.tflite on desktop TFLite Micro: the arithmetic that the board does."""

    def __init__(self, bundle: str | Path | Bundle) -> None:
        from exporters.desktop import MicroRunner

        bundle = load_bundle(bundle)
        self._manifest = bundle.manifest
        self._runner = MicroRunner(bundle.tflite_path.read_bytes())
        self.spec = bundle.manifest.spec
        self.name = f"{bundle.manifest.name} ({bundle.manifest.precision})"
        streaming = bundle.manifest.streaming
        self.reach = Reach(*streaming.reach, streaming.period) if streaming else None  # `segment` streams by it

    def predict(self, windows: np.ndarray) -> np.ndarray:
        """Probabilities `(count, outputs)` for conditioned windows `(count, channels, window)`."""
        ports, outputs = self._manifest.inputs, []
        for inputs in zip(*model_inputs(windows, self.spec), strict=True):
            encoded = [port.encode(values) for port, values in zip(ports, inputs, strict=True)]
            outputs.append(self._manifest.output.decode(self._runner.run(encoded)).ravel())
        return np.stack(outputs)


def open_model(model: str | Path) -> Predictor:
    """A bundle's folder, or any other MODEL."""
    from tinyml_smolk.bundled import BUNDLED_NAMES

    return BundleModel(model) if Path(model).is_dir() and model not in BUNDLED_NAMES else load_predictor(model)


def disagreement_by_quality(bundle: str | Path | Bundle, windows: Windows, agreement: np.ndarray) -> dict[str, Any]:
    """Set each window's share of verdicts equal to ONNX Runtime's against its pSQI.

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


def quality_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    count, differing = result["windows"], result["disagreeing_windows"]
    rows = [("windows that disagree", f"{differing:,} of {count:,}")]
    if not differing:
        return rows
    others = "" if result["psqi_agreeing"] is None else f"; the others {result['psqi_agreeing']:.3f}"
    rows.append(("their mean pSQI", f"{result['psqi_disagreeing']:.3f}{others}"))
    share = f"{result['low_windows'] / count:.0%} of the windows hold {result['disagreement_in_low']:.0%}"
    rows.append(("lowest pSQI", f"{share} of the disagreement"))
    if result["spearman"] is not None:
        rows.append(("pSQI against agreement", f"Spearman {result['spearman']:+.2f} (p = {result['p_value']:.2g})"))
    return rows
