"""What each length of kernel adds to a segmenter's prediction along a signal."""

import numpy as np
import torch
from matplotlib.axes import Axes

from tinyml_smolk.errors import InputError
from tinyml_smolk.explain.kernels import GROUP_NAMES, members_by_length
from tinyml_smolk.figures import NEGATIVE, POSITIVE, SIGNAL, Plate, new_figure
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.segmenter import SmolkSegmenter
from tinyml_smolk.progress import track
from tinyml_smolk.signal.decision import smooth
from tinyml_smolk.signal.preparation import normalise
from tinyml_smolk.tasks import decide

__all__ = ["group_contributions"]

_OVERVIEW_BINS = 400
_LEAST_BIN_SECONDS = 2.0


def group_contributions(model: Model, window: np.ndarray) -> dict[int, np.ndarray]:
    """By kernel length, what its kernels add to each sample's logit; together they are the logit.

    `window` is conditioned and shaped `(1, time)`.
    """
    if not isinstance(model.network, SmolkSegmenter):
        raise InputError(f"{model.name} is not a SMoLK segmenter.", "Use one, such as ppg-medium.")
    with torch.no_grad():
        each = model.network.contributions(torch.tensor(normalise(window[None], model.spec)))[0].numpy()
    return {length: each[members].sum(0) for length, members in members_by_length(model.network.bank).items()}


def window_plate(model: Model, window: np.ndarray, seconds: np.ndarray) -> Plate:
    """`seconds` times the window's samples; it is shorter than the window if the recording was."""
    spec, shown = model.spec, slice(len(seconds))
    groups, probabilities = group_contributions(model, window), model.predict(window[None])
    figure = new_figure(2.6 + 0.95 * len(groups))
    top, *middle, bottom = figure.subplots(len(groups) + 2, sharex=True)
    top.plot(seconds, normalise(window, spec)[0, shown], color=SIGNAL, linewidth=0.7)
    flagged = decide(probabilities, spec)[0, shown] > 0
    top.fill_between(
        seconds, 0, 1, flagged, transform=top.get_xaxis_transform(), color=POSITIVE, alpha=0.2, linewidth=0
    )
    top.set(ylabel="PPG (SD)", xlim=(seconds[0], seconds[-1]))
    for axes, (length, values) in zip(middle, groups.items(), strict=True):
        axes.plot(seconds, values[shown], color="grey", linewidth=0.4)
        _signed_area(axes, seconds, smooth(values, spec)[shown], length)
    _share_scale(middle)
    bottom.plot(seconds, probabilities[0, shown], color="grey", linewidth=0.4)
    bottom.plot(seconds, smooth(probabilities, spec)[0, shown], color=SIGNAL)
    bottom.axhline(spec.thresholds[0] if spec.thresholds else 0.5, color=POSITIVE, linestyle="--", linewidth=0.8)
    bottom.set(xlabel="Time (s)", ylabel="Artifact\nprobability")
    figure.align_ylabels()
    caption = (
        "The prepared signal, shaded where the model finds artifact; what each length of kernel adds to the logit "
        "(vermilion for artifact, blue for clean); and the probability with its threshold. Grey lines are exact, and "
        "the groups' add up to the logit. The rest is smoothed."
    )
    return Plate("contributions", "Contributions in one window", caption, figure)


def overview_plate(model: Model, windows: np.ndarray, seconds: np.ndarray) -> Plate:
    """Means over short spans of a whole recording; `seconds` times every sample of every window."""
    width = max(_LEAST_BIN_SECONDS, seconds.max() / _OVERVIEW_BINS)
    size = int(seconds.max() / width) + 1
    totals: dict[object, np.ndarray] = {}
    for window, times in zip(track(windows, "Explaining"), seconds, strict=True):
        groups = group_contributions(model, window)
        probabilities = torch.tensor(np.sum(list(groups.values()), axis=0)).sigmoid().numpy()
        for key, values in [*groups.items(), ("flagged", decide(probabilities, model.spec)), ("samples", None)]:
            totals[key] = totals.get(key, 0) + np.bincount((times / width).astype(int), values, size)
    samples = np.where(totals["samples"] > 0, totals["samples"], np.nan)
    unit, unit_seconds = ("min", 60) if seconds.max() > 600 else ("s", 1)
    centres = (np.arange(size) + 0.5) * width / unit_seconds
    figure = new_figure(1.6 + 0.95 * len(groups))
    *upper, bottom = figure.subplots(len(groups) + 1, sharex=True)
    for axes, length in zip(upper, groups, strict=True):
        _signed_area(axes, centres, totals[length] / samples, length)
    _share_scale(upper)
    bottom.fill_between(centres, 100 * totals["flagged"] / samples, color=POSITIVE, linewidth=0, step="mid")
    bottom.set(xlabel=f"Time ({unit})", ylabel="Flagged (%)", ylim=(0, 100), xlim=(0, size * width / unit_seconds))
    figure.align_ylabels()
    caption = (
        f"Each group's mean contribution, and the share flagged as artifact, in spans of {width:.1f} s. "
        "The windows lie side by side, and stretches without signal are blank."
    )
    return Plate("contributions-overview", "Contributions along the recording", caption, figure)


def _signed_area(axes: Axes, times: np.ndarray, values: np.ndarray, length: int) -> None:
    axes.fill_between(times, np.maximum(values, 0), color=POSITIVE, linewidth=0, zorder=3, alpha=0.85)
    axes.fill_between(times, np.minimum(values, 0), color=NEGATIVE, linewidth=0, zorder=3, alpha=0.85)
    axes.set(ylabel=f"{GROUP_NAMES[length].capitalize()}\n(logit)")


def _share_scale(panels: list[Axes]) -> None:
    limits = [limit for axes in panels for limit in axes.get_ylim()]
    for axes in panels:
        axes.set_ylim(min(limits), max(limits))
