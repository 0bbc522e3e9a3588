"""Finds how a model's input was scaled in training, where neither its file nor the user says."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx

from exporters.assumptions import Assumption, Basis, assume
from exporters.frontends.input_statistics import Misfit, each_input, first_batch_norm, leading_scaling
from exporters.graph import Graph
from tinyml_smolk.models.onnx_model import open_session, run_session
from tinyml_smolk.signal.preparation import normalise
from tinyml_smolk.spec import SignalSpec

Range = tuple[float, float]

_Z_SCORE_ENDS = (1.0, 64.0)  # the range of an int8 input for z-scores ends between these, either side of zero
_END_TOLERANCE = 0.15  # data fills a range if its extremes are within this share of the range from the ends
_MOSTLY = 0.9  # the share of the samples that must lie in a range for the data to be in its units
_UNIT_TOLERANCE = 0.02
# Limits on a `Misfit`. One of 0.7 is a spread that is off by a factor of two.
_FITS_STATISTICS = 0.5
_FITS_SCALING = 0.3  # stricter, since a learnt gain may be folded into the scaling
_RULED_OUT = 1.2
_CLEAR_MARGIN = 0.1
_TIE = 0.02
_SAME_WINDOWS = 0.05  # the RMS difference, in z-scores, under which two scalings of the data are one
_UNLIKE_WINDOWS = 0.15  # and that over which it matters which of them the model gets
_UNMOVED = 0.01  # a change of the outputs, as a share of how they differ between windows
_PROBE_WINDOWS = 4


@dataclass(frozen=True)
class Clues:
    """The forms of a model in which its scaling can show."""

    onnx: onnx.ModelProto
    graph: Graph
    spec: SignalSpec
    input_range: Range | None = None  # the real values that a quantised input holds
    module: Any = None  # a torch.nn.Module still has the batch norms that ONNX folds away


def find_normalisation(clues: Clues, windows: np.ndarray | None) -> Assumption:
    """Weighs the evidence, strongest first. `windows` is the user's calibration data, if there is any."""
    if clues.input_range:
        return _from_range(clues, clues.input_range, windows)
    found = _from_batch_norm(clues, windows) or _from_scaling(clues, windows) or _from_invariance(clues)
    return found or _found("zscore", "default", "the model does not say how its input was scaled")


def _found(value: str, basis: Basis, reason: str) -> Assumption:
    return assume("normalisation", value, basis, reason)


def _scaled(windows: np.ndarray, spec: SignalSpec, normalisation: Any) -> np.ndarray:
    return normalise(windows, dataclasses.replace(spec, normalisation=normalisation))


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return math.sqrt(np.mean(np.square(first - second, dtype=np.float64)))


def _noise(spec: SignalSpec) -> np.ndarray:
    shape = (_PROBE_WINDOWS, len(spec.channels), spec.window)
    return _scaled(np.random.default_rng(0).normal(size=shape), spec, "zscore")


def _from_range(clues: Clues, input_range: Range, windows: np.ndarray | None) -> Assumption:
    low, high = input_range
    holds = f"its quantised input holds {low:.3g} to {high:.3g}"
    if all(_Z_SCORE_ENDS[0] < end < _Z_SCORE_ENDS[1] for end in (-low, high)):
        if windows is not None:
            z_scores = _scaled(windows, clues.spec, "zscore")
            if _fills(windows, input_range) and _distance(windows, z_scores) < _SAME_WINDOWS:
                return _found("zscore", "evidence", f"{holds}, as the z-scored calibration windows do")
            if _fills(windows, input_range) and not _fills(z_scores, input_range):
                return _found("none", "evidence", f"{holds}, as the calibration data does and its z-scores do not")
        return _found("zscore", "default", f"{holds}, which suits z-scores but other scalings too")
    slack = _END_TOLERANCE * (high - low)
    if windows is None or np.mean((windows >= low - slack) & (windows <= high + slack)) >= _MOSTLY:
        return _found("none", "evidence", f"{holds}, which is no range of z-scores")
    is_unit = max(abs(low), abs(high - 1)) < _UNIT_TOLERANCE
    return _found("minmax" if is_unit else "none", "default", f"{holds}, and the calibration data lies outside that")


def _fills(windows: np.ndarray, input_range: Range) -> bool:
    low, high = input_range
    return bool(max(abs(windows.min() - low), abs(windows.max() - high)) <= _END_TOLERANCE * (high - low))


def _is_clearly_less(misfit: float, other: float) -> bool:
    return misfit < min(other / 2, other - _CLEAR_MARGIN)


def _from_batch_norm(clues: Clues, windows: np.ndarray | None) -> Assumption | None:
    """A batch norm remembers the mean and the variance that training gave it, so the right scaling repeats them."""
    misfit = None if windows is None else first_batch_norm(clues.onnx, clues.spec, clues.module)
    if windows is None or misfit is None:
        return None
    scaled = {name: _scaled(windows, clues.spec, name) for name in ("zscore", "none", "minmax")}
    misfits = {name: misfit(each) for name, each in scaled.items()}
    best = "minmax" if _is_clearly_less(misfits["minmax"], misfits["none"]) else "none"
    reason = "the statistics of its first normalising layer match the calibration data"
    if misfits[best] < _FITS_STATISTICS and _is_clearly_less(misfits[best], misfits["zscore"]):
        return _found(best, "evidence", f"{reason} {'as it is' if best == 'none' else 'scaled to 0..1'}")
    if not misfits["zscore"] < _FITS_STATISTICS:
        return None
    if misfits["none"] < misfits["zscore"] + _TIE and _distance(windows, scaled["zscore"]) > _UNLIKE_WINDOWS:
        # Raw data would hardly fit by chance, so these windows were most likely prepared for the model.
        return _found("none", "default", f"{reason} as it is, though z-scored too")
    if _only_z_scores_fit(misfit, windows, scaled["zscore"], misfits[best]):
        return _found("zscore", "evidence", f"{reason} once it is z-scored")
    return _found("zscore", "default", f"{reason} when z-scored, but under another scaling too")


def _only_z_scores_fit(misfit: Misfit, windows: np.ndarray, z_scores: np.ndarray, rival: float) -> bool:
    """One mean and deviation for the whole data set can give the same statistics from very different windows."""
    if _distance(windows, z_scores) < _SAME_WINDOWS:
        return True
    mean, deviation = windows.mean((0, 2), keepdims=True), windows.std((0, 2), keepdims=True)
    by_constants = (windows - mean) / np.where(deviation > 0, deviation, 1)
    if _distance(by_constants, z_scores) > _UNLIKE_WINDOWS:
        rival = min(rival, misfit(by_constants))
    return _is_clearly_less(misfit(z_scores), rival)


def _from_scaling(clues: Clues, windows: np.ndarray | None) -> Assumption | None:
    """A model that starts with a constant gain and offset means them to bring its input to about unit size."""
    misfit = leading_scaling(clues.graph, clues.spec)
    if misfit is None:
        return None
    reason, of_z_scores = "the model starts by scaling its input", misfit(_noise(clues.spec))
    if windows is None:
        return _found("none", "evidence", reason) if of_z_scores > _RULED_OUT else None
    as_it_is = misfit(windows)
    if as_it_is < _FITS_SCALING and _is_clearly_less(as_it_is, of_z_scores):
        return _found("none", "evidence", reason)
    if of_z_scores <= _RULED_OUT:
        return None
    if as_it_is < max(_RULED_OUT, of_z_scores - _RULED_OUT):
        return _found("none", "evidence", reason)
    return _found("none", "default", f"{reason}, though for other units than the calibration data's")


def _from_invariance(clues: Clues) -> Assumption | None:
    """A model that normalises each window itself gives the same outputs whatever the window's level and size."""
    session, noise = open_session(clues.onnx), _noise(clues.spec)

    def outputs(windows: np.ndarray) -> np.ndarray:
        return np.stack([run_session(session, inputs).ravel() for inputs in each_input(windows, clues.spec)])

    plain = outputs(noise)
    limit = _UNMOVED * _distance(plain, plain.mean(0))
    if not _distance(outputs(3 * noise + 2), plain) < limit:
        return None
    sizes = np.linspace(1, 4, noise.shape[1])[:, None]
    if _distance(outputs(sizes * (noise + 1)), plain) < limit:
        # Raw counts would leave an int8 input few levels for the signal.
        return _found("zscore", "evidence", "the model normalises each window itself, so z-scores change no output")
    return _found("none", "evidence", "the model normalises each window itself, over all its channels together")
