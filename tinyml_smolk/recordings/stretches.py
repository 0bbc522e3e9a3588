"""Splits a recording into unbroken stretches at a model's rate, and those into windows."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings.acceleration import in_g
from tinyml_smolk.recordings.recording import Recording
from tinyml_smolk.signal import settling, sliding
from tinyml_smolk.signal.conditioning import Stages, stages
from tinyml_smolk.signal.motion_spectra import SPAN_SECONDS
from tinyml_smolk.spec import SignalSpec

# Less than this holds too few beats for a prediction.
MIN_SECONDS = 3.0
_MATCH_SECONDS = 1.0


@dataclass(frozen=True)
class Stretch:
    start: int  # in the recording's samples
    stop: int
    raw: np.ndarray  # (channels, time), with short dropouts bridged
    stages: Stages

    @property
    def signal(self) -> np.ndarray:
        """Return the conditioned samples, as float32 `(channels, time)`."""
        return self.stages.signal


def shortest_seconds(spec: SignalSpec) -> float:
    return SPAN_SECONDS if spec.kind.tracks_rate else min(MIN_SECONDS, spec.seconds)


def require_usable(recording: Recording, spec: SignalSpec) -> None:
    lowest_hz = min(spec.rate_hz / 4, 2 * spec.band_hz[1] if spec.band_hz else np.inf)
    if recording.rate_hz < lowest_hz:
        raise InputError(
            f"{recording.name} has {recording.rate_hz:g} samples a second, and the model needs at least {lowest_hz:g}.",
            "Give the raw waveform, or the right rate with --rate.",
        )
    if recording.seconds < shortest_seconds(spec):
        raise InputError(
            f"{recording.name} lasts {recording.seconds:.2f} s at {recording.rate_hz:g} Hz.",
            f"Give at least {shortest_seconds(spec):g} s, or the right rate with --rate.",
        )


def spans(no_signal: np.ndarray, rate_hz: float) -> np.ndarray:
    """Find the `(count, 2)` starts and stops of the signal between the long stretches without any."""
    present = sliding.runs(~no_signal)
    if not len(present):
        return present
    apart = present[1:, 0] - present[:-1, 1] >= sliding.flat_samples(rate_hz)
    return np.stack([present[np.r_[True, apart], 0], present[np.r_[apart, True], 1]], axis=1)


def stretches(recording: Recording, spec: SignalSpec, no_signal: np.ndarray) -> Iterator[Stretch]:
    """Yield the recording's unbroken stretches.

    The last value is held over a short dropout. A long one restarts the filter, which a step would set ringing.
    So does the settling rule, for a model that has it.
    """
    rate_hz = recording.rate_hz
    if spec.kind.tracks_rate:
        recording = in_g(recording)
        recording.announce()
        no_signal = no_signal | sliding.flat(recording.samples[0], rate_hz)  # a stuck pulse, however the wearer moves
    for start, stop in spans(no_signal, rate_hz).tolist():
        samples = held(recording.samples[:, start:stop], no_signal[start:stop])
        restarts = settling.restarts(samples[0], rate_hz) if spec.settling else []
        for first, end in itertools.pairwise([0, *restarts, stop - start]):
            if (end - first) / rate_hz >= shortest_seconds(spec):
                raw = samples[:, first:end]
                yield Stretch(start + first, start + end, raw, stages(raw, rate_hz, spec))


def held(samples: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Replace each absent sample by the last one present."""
    if absent.any():
        samples = samples.copy()
        for start, stop in sliding.runs(absent):
            samples[..., start:stop] = samples[..., start - 1 : start]
    return samples


def continued(signal: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Return indices that fill a window by going round a shorter signal again, joined where the beats line up.

    Zeros or a held value would look like an artifact and shrink the deviation that the window is divided by.
    """
    length = signal.shape[-1]
    match = max(1, min(round(_MATCH_SECONDS * spec.rate_hz), length // 4))
    early, ending = signal[0, : length // 2 + match].astype(np.float64), signal[0, -match:].astype(np.float64)
    energy = np.convolve(early**2, np.ones(match), "valid")
    distance = energy - 2 * scipy.signal.correlate(early, ending, "valid")
    resume = min(int(distance.argmin()) + match, length - 1)
    return np.r_[np.arange(length), resume + np.arange(spec.window - length) % (length - resume)]


def window_starts(stretch: Stretch, spec: SignalSpec, hop: int, everything: bool = False) -> np.ndarray:
    """Gives the first sample of each window, one every `hop`.

    Windows side by side get one more that ends with the stretch, for a rest of a quarter window, or with `everything`
    for any rest.
    """
    last = max(0, stretch.signal.shape[-1] - spec.window)
    starts = np.arange(0, last + 1, hop)
    covers_rest = hop == spec.window and last % hop >= (1 if everything else spec.window / 4)
    return np.r_[starts, last] if covers_rest else starts


def no_signal_error(recording: Recording, spec: SignalSpec) -> InputError:
    return InputError(
        f"{recording.name} has no {shortest_seconds(spec):g} s of signal that is not flat, saturated or missing.",
        "Check the sensor, or choose another column with --column.",
    )


def stretches_to_cut(recording: Recording, spec: SignalSpec, everything: bool = False) -> list[Stretch]:
    """Gives at least one stretch. Those shorter than a window count only if all are, or with `everything`."""
    require_usable(recording, spec)
    found = list(stretches(recording, spec, recording.no_signal()))
    if not found:
        raise no_signal_error(recording, spec)
    whole = [stretch for stretch in found if stretch.signal.shape[-1] >= spec.window]
    return found if everything else whole or found


def cut_stretch(
    stretch: Stretch, rate_hz: float, spec: SignalSpec, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Does what `cut` does for the windows of one stretch that begin at `starts`."""
    is_short = stretch.signal.shape[-1] < spec.window
    picks = starts[:, None] + (continued(stretch.signal, spec) if is_short else np.arange(spec.window))
    offsets = np.rint(picks * (rate_hz / spec.rate_hz)).astype(np.int32)
    return stretch.signal[:, picks].swapaxes(0, 1), np.minimum(stretch.start + offsets, stretch.stop - 1)


def cut(recording: Recording, spec: SignalSpec, *, everything: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Gives conditioned windows `(count, channels, window)`, and for each of their samples its place in the recording.

    Few samples count twice, unless `everything` is asked for.
    """
    cuts = (
        cut_stretch(stretch, recording.rate_hz, spec, window_starts(stretch, spec, spec.window, everything))
        for stretch in stretches_to_cut(recording, spec, everything)
    )
    windows, places = zip(*cuts, strict=True)
    return np.concatenate(windows), np.concatenate(places)


def window_spans(recording: Recording, spec: SignalSpec, places: np.ndarray) -> np.ndarray:
    """Gives `(windows, 2)` starts and ends in seconds, from the places that `cut` gives."""
    seconds = np.stack([places.min(1), places.max(1)], 1) / recording.rate_hz + [0, 1 / spec.rate_hz]
    return np.minimum(seconds, recording.seconds)
