"""Raw training scenes, half a minute each, that pass through a model's own front end as a recording would."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.datasets.steady_pulse import steady_mask
from tinyml_smolk.datasets.synthetic import disturbances, weak_pulse
from tinyml_smolk.datasets.synthetic.no_pulse import no_pulse
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, log_uniform, pulse_train, sine, unit_in_band
from tinyml_smolk.recordings.labels import UNLABELLED
from tinyml_smolk.signal import sliding
from tinyml_smolk.signal.conditioning import condition, resample
from tinyml_smolk.spec import SignalSpec

SECONDS = 34
LENGTH = round(SECONDS * RATE_HZ)
# Recordings are kept at twice the scenes' rate, so that reading between their samples costs little detail.
_TAPE_HZ = 2 * RATE_HZ
_SHORTEST_TAPE_SECONDS = 3
_CONDITIONED_AT_ONCE = 256

Scene = tuple[np.ndarray, np.ndarray]  # raw samples and their int8 mask, at RATE_HZ


@dataclass(frozen=True)
class _Tape:
    samples: np.ndarray
    mask: np.ndarray


class Scenes:
    """Five families of scene. Each method draws one."""

    def __init__(self, labelled: Sequence[LabelledRecording], pulses: Sequence[LabelledRecording] = ()) -> None:
        """`pulses` are mostly clean recordings. Those without labels get `steady_mask`'s."""
        self._labelled = [_tape(each) for each in labelled]
        lengths = np.array([np.sum(tape.mask != UNLABELLED) for tape in self._labelled], float)
        self._labelled_shares = lengths / lengths.sum()
        tapes = [_tape(each, by_rule=bool((each.mask == UNLABELLED).all())) for each in pulses]
        self._pulses = [tape for tape in tapes if np.mean(tape.mask == 0) > 0.3]
        # A long recording holds more variety than a short one, but still only one person's.
        lengths = np.sqrt([np.sum(tape.mask == 0) for tape in self._pulses])
        self._pulse_shares = lengths / lengths.sum()
        self._motions = [piece for each in labelled for piece in _motions(each)]

    def labelled(self, rng: np.random.Generator) -> Scene:
        """A labelled recording at another speed. Where it is artifact, another artifact may be added."""
        samples, mask = self._labelled_excerpt(rng)
        if rng.random() < 0.5:
            other, other_mask = self._labelled_excerpt(rng)
            share = rng.uniform(0.5, 1.2) * scipy.ndimage.uniform_filter1d(1.0 * ((mask == 1) & (other_mask == 1)), 33)
            samples = (samples + rng.choice([-1, 1]) * share * other) / np.hypot(1, share)
        if rng.random() < 0.3:
            samples = disturbances.other_sensor(rng, samples)
        if rng.random() < 0.15:
            disturbances.disturb(rng, samples, mask, self._motions)
        return samples, mask

    def pulse(self, rng: np.random.Generator) -> Scene:
        """A real or synthetic clean pulse of 30 to 220 a minute, to which things happen."""
        if self._pulses and rng.random() < 0.65:
            speed = log_uniform(rng, 0.8, 1.2) if rng.random() < 0.6 else log_uniform(rng, 0.42, 1.7)
            samples, mask = self._pulse_excerpt(rng, speed)
        else:
            bpm = None if rng.random() < 0.4 else log_uniform(rng, 28, 225)
            samples = _plain_pulse(rng, bpm) if bpm and rng.random() < 0.25 else pulse_train(rng, LENGTH, bpm)
            mask = np.zeros(LENGTH, np.int8)
        samples = disturbances.other_sensor(rng, samples)
        for _ in range(rng.choice(4, p=[0.25, 0.3, 0.3, 0.15])):
            disturbances.disturb(rng, samples, mask, self._motions)
        if rng.random() < 0.12:
            disturbances.change_gain(rng, samples, mask)
        return samples, mask

    def weak(self, rng: np.random.Generator) -> Scene:
        """A resting pulse that is rounded, weak or both, to which things happen."""
        bpm, mask = log_uniform(rng, *weak_pulse.RESTING_BPM), np.zeros(LENGTH, np.int8)
        if rng.random() < 0.25:
            samples = weak_pulse.rounded_pulse(rng, LENGTH, bpm)
        else:
            if self._pulses and rng.random() < 0.7:
                samples, mask = self._pulse_excerpt(rng, log_uniform(rng, 0.75, 1.2))
            else:
                samples = pulse_train(rng, LENGTH, bpm)
            if rng.random() < 0.6:
                samples = weak_pulse.narrowly_filtered(rng, samples)
        if rng.random() < 0.25:
            samples = weak_pulse.saturated(rng, samples)
        if rng.random() < 0.7:
            samples = weak_pulse.weakened(rng, samples)
        for _ in range(rng.choice(3, p=[0.5, 0.3, 0.2])):
            disturbances.disturb(rng, samples, mask, self._motions)
        return samples, mask

    def unworn(self, rng: np.random.Generator) -> Scene:
        # The kinds most like a pulse need the most examples.
        kind = ("blinking light", "quantisation", "flicker", None)[rng.choice(4, p=[0.33, 0.07, 0.14, 0.46])]
        return rng.choice([-1, 1]) * no_pulse(rng, LENGTH, RATE_HZ, kind), np.ones(LENGTH, np.int8)

    def lookalike(self, rng: np.random.Generator) -> Scene:
        """No pulse, but one of the kinds of signal that are most like a rounded or weak one."""
        kind = str(rng.choice(["brown noise", "filtered noise", "flicker"]))
        return no_pulse(rng, LENGTH, RATE_HZ, kind), np.ones(LENGTH, np.int8)

    def _pulse_excerpt(self, rng: np.random.Generator, speed: float) -> Scene:
        return _excerpt(rng, self._pulses[rng.choice(len(self._pulses), p=self._pulse_shares)], speed)

    def _labelled_excerpt(self, rng: np.random.Generator) -> Scene:
        tape = self._labelled[rng.choice(len(self._labelled), p=self._labelled_shares)]
        return _excerpt(rng, tape, log_uniform(rng, 0.75, 1.2))


def conditioned(
    draw: Callable[[np.random.Generator], Scene], count: int, spec: SignalSpec, seed: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """`count` scenes through `spec`'s front end: float32 signals and int8 masks, each `(count, time)`."""
    signals, masks = [], []
    for first in range(0, count, _CONDITIONED_AT_ONCE):
        indices = range(first, min(count, first + _CONDITIONED_AT_ONCE))
        raw, mask = map(np.stack, zip(*(draw(np.random.default_rng([*seed, i])) for i in indices), strict=True))
        signals.append(condition(raw, RATE_HZ, spec))
        masks.append(mask[:, (np.arange(signals[-1].shape[1]) * RATE_HZ / spec.rate_hz).astype(int)])
    return np.concatenate(signals), np.concatenate(masks)


def _at_rate(each: LabelledRecording, samples: np.ndarray, rate_hz: float) -> _Tape:
    """Gaps are bridged, and they and flat stretches lose their labels: no model is asked about those."""
    places, present = np.arange(len(samples)), np.isfinite(samples)
    bridged = np.interp(places, places[present], samples[present]) if present.any() else np.zeros(len(samples))
    resampled = resample(bridged - np.median(bridged), each.recording.rate_hz, rate_hz)
    picks = np.minimum(np.arange(len(resampled)) * each.recording.rate_hz / rate_hz, len(samples) - 1).astype(int)
    return _Tape(resampled, np.where(each.recording.no_signal(), UNLABELLED, each.mask).astype(np.int8)[picks])


def _tape(each: LabelledRecording, by_rule: bool = False) -> _Tape:
    tape = _at_rate(each, each.recording.samples[0], _TAPE_HZ)
    if by_rule and len(tape.samples) >= _SHORTEST_TAPE_SECONDS * _TAPE_HZ:
        return _Tape(tape.samples, steady_mask(tape.samples, _TAPE_HZ))
    return tape


def _motions(each: LabelledRecording) -> list[np.ndarray]:
    tapes = [_at_rate(each, samples, RATE_HZ) for samples in (each.recording.samples[0], *each.motion)]
    spans = [(a, b) for a, b in sliding.runs(tapes[0].mask == 1) if b - a >= _SHORTEST_TAPE_SECONDS * RATE_HZ]
    return [tape.samples[start:stop] for tape in tapes for start, stop in spans]


def _excerpt(rng: np.random.Generator, tape: _Tape, speed: float) -> Scene:
    """Past the end of a short tape it runs backwards, without labels."""
    offsets, last = np.arange(LENGTH) * speed * _TAPE_HZ / RATE_HZ, len(tape.samples) - 1
    # Drawn beyond the ends and clipped, or a recording's first and last seconds would seldom be seen.
    start = np.clip(rng.uniform(-0.3, 0.3) * offsets[-1] + rng.random() * (last - offsets[-1]), 0, None)
    places = min(start, max(0, last - offsets[-1])) + offsets
    whole, fraction = np.divmod(last - np.abs(places % (2 * last) - last), 1)
    picks = whole.astype(int)
    samples = tape.samples[picks] * (1 - fraction) + tape.samples[np.minimum(picks + 1, last)] * fraction
    samples = (samples - samples.mean()) / disturbances.typical_size(samples)
    return samples, np.where(places > last, UNLABELLED, tape.mask[picks]).astype(np.int8)


def _plain_pulse(rng: np.random.Generator, bpm: float) -> np.ndarray:
    """Two smooth waves a beat with little or no variation, as from a pacemaker or a pulse simulator."""
    seconds = np.arange(LENGTH) / RATE_HZ
    beats = bpm / 60 * seconds + rng.random() + rng.choice([0, 0.02, 0.05]) * sine(rng, rng.uniform(0.1, 0.3), seconds)
    scale = (bpm / 70) ** rng.uniform(0, 0.6)

    def wave(centre: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * (((beats - scale * centre + 0.5) % 1 - 0.5) / (scale * width)) ** 2)

    second = rng.uniform(0.2, 0.6) * wave(rng.uniform(0.2, 0.36), rng.uniform(0.06, 0.13))
    return rng.choice([-1, 1]) * unit_in_band(wave(0, rng.uniform(0.05, 0.1)) + second)
