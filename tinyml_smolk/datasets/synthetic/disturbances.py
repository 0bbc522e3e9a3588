"""What can happen to a worn sensor, done to a raw signal of about 1 RMS in the pulse band and to its mask."""

from collections.abc import Sequence

import numpy as np
import scipy

from tinyml_smolk.datasets.synthetic.no_pulse import no_pulse
from tinyml_smolk.datasets.synthetic.ppg import (
    RATE_HZ,
    band_noise,
    in_band,
    log_uniform,
    pole,
    sine,
    synthetic_motion,
    unit_in_band,
)
from tinyml_smolk.recordings.labels import UNLABELLED

_KINDS = {"motion": 0.22, "real motion": 0.2, "bump": 0.24, "fade": 0.08, "stuck": 0.08, "jolt": 0.1, "off": 0.08}
_RINGING_BAND_HZ = (0.5, 10)
_MARGIN_SECONDS = 0.35
_LARGEST_RINGING = 20  # the front end keeps larger jolts out of its filter


def other_sensor(rng: np.random.Generator, samples: np.ndarray) -> np.ndarray:
    """The same pulse through other electronics, with breathing and noise that leave it readable."""
    length = len(samples)
    samples = samples - samples[0]
    if rng.random() < 0.3:
        samples = scipy.signal.lfilter([1, -1], [1, -pole(log_uniform(rng, 0.2, 3))], samples)
    if rng.random() < 0.3:
        samples = scipy.signal.lfilter([1], [1, -pole(log_uniform(rng, 2, 10))], samples)
    if rng.random() < 0.08:
        samples = samples.clip(*np.quantile(samples, [rng.uniform(0, 0.06), 1 - rng.uniform(0, 0.06)]))
    samples = unit_in_band(samples)
    if rng.random() < 0.4:
        samples += log_uniform(rng, 0.2, 2) * sine(rng, rng.uniform(0.08, 0.33), np.arange(length) / RATE_HZ)
    if rng.random() < 0.4:
        samples += log_uniform(rng, 0.02, 0.35) * rng.normal(size=length)
    if rng.random() < 0.3:
        samples += log_uniform(rng, 0.03, 0.18) * band_noise(rng, length, 0.2, log_uniform(rng, 0.5, 5))
    return samples


def change_gain(rng: np.random.Generator, samples: np.ndarray, mask: np.ndarray) -> None:
    """A step in gain, in place. The pulse stays clean, but no prediction is asked for while the level adapts."""
    start, gain = rng.integers(len(samples)), log_uniform(rng, 1 / 12, 12)
    samples[start:] = samples.mean() + gain * (samples[start:] - samples.mean())
    seconds = 1.5 if 1 / 3 < gain < 3 else 8
    adapting = mask[max(0, start - round(RATE_HZ)) : start + round(seconds * RATE_HZ)]
    adapting[adapting == 0] = UNLABELLED


def disturb(rng: np.random.Generator, samples: np.ndarray, mask: np.ndarray, motions: Sequence[np.ndarray]) -> None:
    """Add one artifact in place. `motions` are stretches of real artifact to borrow from."""
    kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
    shortest, longest = {"bump": (0.4, 2.5), "jolt": (0.2, 2), "fade": (2, 6), "stuck": (0.6, 4)}.get(kind, (1, 14))
    borrowed = motions[int(rng.integers(len(motions)))] if kind == "real motion" and motions else None
    length = min(round(log_uniform(rng, shortest, longest) * RATE_HZ), len(samples if borrowed is None else borrowed))
    start = int(np.clip(rng.integers(-length // 2, len(samples) - length // 2), 0, len(samples) - length))
    span, change = slice(start, start + length), np.zeros(len(samples))
    pulse = samples[span] - samples[max(0, start - round(RATE_HZ)) : span.stop + round(RATE_HZ)].mean()
    edges = scipy.signal.windows.tukey(length, min(1, 0.5 * RATE_HZ / length))
    if borrowed is not None:
        piece = borrowed[rng.integers(len(borrowed) - length + 1) :][:length]
        added = rng.choice([-1, 1]) * log_uniform(rng, 0.9, 5) * unit_in_band(piece - piece.mean())
        change[span] = edges * (added - rng.uniform(0, 0.7) * pulse)
    elif kind in ("motion", "real motion"):
        added, pulse_left = synthetic_motion(rng, length)
        change[span] = edges * (rng.uniform(0.7, 1.5) * added - (1 - pulse_left) * pulse)
    elif kind in ("bump", "jolt"):
        size = rng.choice([-1, 1]) * (log_uniform(rng, 2.2, 12) if kind == "bump" else log_uniform(rng, 12, 3000))
        shape, stays = _knock(rng, length)
        change[span] = size * shape - rng.uniform(0, 1) * edges * pulse
        change[span.stop :] = size * stays
    elif kind == "fade":
        change[span] = -rng.uniform(0.85, 1) * edges * pulse
    elif kind == "stuck":
        change[span] = rng.choice([pulse[0], rng.uniform(-5, 5)]) - pulse
    else:
        change[span] = log_uniform(rng, 0.01, 1) * no_pulse(rng, length, RATE_HZ) - pulse
    samples += change
    # A filter rings after a large disturbance. That is artifact while it drowns the pulse, and then a matter of taste.
    front_end = scipy.signal.butter(2, _RINGING_BAND_HZ, "bandpass", fs=RATE_HZ)
    ringing = np.abs(scipy.signal.lfilter(*front_end, change.clip(-_LARGEST_RINGING, _LARGEST_RINGING)))
    ringing = scipy.ndimage.maximum_filter1d(ringing, round(0.4 * RATE_HZ))
    mask[(ringing > 0.5) & (mask == 0)] = UNLABELLED
    mask[ringing > 2.5] = 1
    # A beat that an artifact touches is spoilt as a whole.
    margin = round(_MARGIN_SECONDS * RATE_HZ)
    near = mask[max(0, start - 2 * margin) : span.stop + 2 * margin]
    near[near == 0] = UNLABELLED
    mask[max(0, start - margin) : span.stop + margin] = 1


def _knock(rng: np.random.Generator, length: int) -> tuple[np.ndarray, float]:
    """A short movement of about unit height, and the level at which it leaves the baseline."""
    hump, shape = (
        scipy.signal.windows.hann(length),
        rng.choice(["hump", "shake", "shift", "box"], p=[0.35, 0.35, 0.2, 0.1]),
    )
    if shape == "shift":
        return hump.cumsum() / hump.sum(), 1.0
    if shape == "shake":
        shake = band_noise(rng, length, 0.3, log_uniform(rng, 1.5, 10))
        return np.sqrt(hump) * shake / np.abs(shake).max(), 0.0
    return (np.ones(length) if shape == "box" else hump), 0.0


def typical_size(samples: np.ndarray) -> float:
    """The RMS in the pulse band of the median two seconds, which a few artifacts do not change."""
    block = min(len(samples), round(2 * RATE_HZ))
    return float(np.median(in_band(samples)[len(samples) % block :].reshape(-1, block).std(1))) or 1.0
