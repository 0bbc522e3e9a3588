"""Draws a recording as it was read: all of it, a few seconds closely, and its spectrum."""

import io
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import signal

from tinyml_smolk.files import write_atomically
from tinyml_smolk.recordings.recording import Recording
from tinyml_smolk.recordings.results import Inspection
from tinyml_smolk.signal import sliding

_CLOSE_SECONDS = 8
_SPECTRUM_SECONDS = 600
_MOST_POINTS = 4000
_PER_MINUTE = (30, 300)
_LINE, _GAP, _CLOSE = "tab:blue", "tab:red", "gold"


def write_plot(path: Path, recording: Recording, inspection: Inspection) -> None:
    values, rate_hz = recording.samples[0], recording.rate_hz
    start, stop = max(sliding.runs(~recording.missing()).tolist(), key=lambda run: run[1] - run[0])
    first = max(start, round((start + stop - _CLOSE_SECONDS * rate_hz) / 2))
    close = np.arange(first, min(stop, first + round(_CLOSE_SECONDS * rate_hz)))
    with rc_context({"text.parse_math": False, "axes.titlelocation": "left", "axes.titlesize": 10}):
        figure = Figure(figsize=(11, 6.5), layout="constrained")
        axes = figure.subplot_mosaic([["whole", "whole"], ["close", "spectrum"]], width_ratios=[2, 1])
        figure.suptitle(f"{recording.name} ({inspection['format']}): {rate_hz:g} Hz from {inspection['rate_from']}")
        _draw_whole(axes["whole"], recording, close)
        axes["close"].plot(close / rate_hz, values[close], color=_LINE, linewidth=1)
        axes["close"].set_title("The yellow stretch")
        unit = f" ({recording.units[0]})" if any(recording.units) else ""
        for name in ("whole", "close"):
            axes[name].set(xlabel="seconds", ylabel=recording.channels[0] + unit)
            axes[name].margins(x=0)
        _draw_spectrum(axes["spectrum"], values[start:stop][: round(_SPECTRUM_SECONDS * rate_hz)], rate_hz)
        picture = io.BytesIO()
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=110)
    write_atomically(path, picture.getvalue())


def _draw_whole(axes: Axes, recording: Recording, close: np.ndarray) -> None:
    values, rate_hz = recording.samples[0], recording.rate_hz
    # Each group's least and greatest value, so that one stray sample in a day still shows.
    starts = np.arange(0, len(values), max(1, len(values) // _MOST_POINTS))
    extremes = np.c_[np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    axes.plot(starts.repeat(2) / rate_hz, extremes.ravel(), color=_LINE, linewidth=0.6)
    gaps = recording.gaps()
    shaded = sliding.runs(np.logical_or.reduceat(recording.missing(), starts))
    edges = np.append(starts, len(values)) / rate_hz
    spans = [(edges[start], edges[stop] - edges[start]) for start, stop in shaded]
    axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=_GAP, alpha=0.25)
    axes.axvspan(close[0] / rate_hz, close[-1] / rate_hz, color=_CLOSE, alpha=0.2)
    said = f"{len(gaps):,} gap{'s' if len(gaps) > 1 else ''} in red" if len(gaps) else "no gaps"
    axes.set_title(f"All {recording.seconds:,.1f} s, with {said}")


def _draw_spectrum(axes: Axes, values: np.ndarray, rate_hz: float) -> None:
    length = min(len(values), max(2, round(16 * rate_hz)))
    # The median over stretches, weighted by frequency, so that drift and movement do not bury the pulse.
    hertz, power = signal.welch(values, rate_hz, nperseg=length, nfft=4 * length, detrend="linear", average="median")
    shown = (hertz * 60 >= _PER_MINUTE[0]) & (hertz * 60 <= _PER_MINUTE[1])
    axes.plot(hertz[shown] * 60, np.sqrt(power * hertz)[shown], color=_LINE, linewidth=1)
    axes.set(xlabel="cycles a minute", xlim=_PER_MINUTE, yticks=[])
    axes.set_title("Spectrum: a wrong rate moves the pulse")
