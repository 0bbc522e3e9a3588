"""Synthetic PPG: pulses of many rates, rhythms and shapes, with labelled artifacts."""

import numpy as np
import scipy

from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.signal.conditioning import condition
from tinyml_smolk.spec import SignalSpec

RATE_HZ = 64.0
HEART_RATES_BPM = (40.0, 190.0)
# Generated ahead of each window and dropped, so that the band-pass has settled.
LEAD_IN_SECONDS = 4
# Amplitudes are set within the pulse band, since a model sees nothing else.
_PULSE_BAND_HZ = (0.9, 5.0)


def synthetic_ppg(spec: SignalSpec, count: int, seed: int, clean_share: float = 0.25) -> Windows:
    """Windows that have passed through `spec`'s resampling and filter. Window i is the same for every `count`."""
    length = int(np.ceil((spec.seconds + LEAD_IN_SECONDS) * RATE_HZ)) + 2
    raw, artifact = np.empty((count, length)), np.zeros((count, length), np.uint8)
    for index in range(count):
        rng = np.random.default_rng([seed, index])
        raw[index] = pulse_train(rng, length)
        if rng.random() >= clean_share:
            raw[index], artifact[index] = add_artifacts(rng, raw[index])
    first = round(LEAD_IN_SECONDS * spec.rate_hz)
    kept = np.arange(first, first + spec.window)
    signals = np.repeat(condition(raw, RATE_HZ, spec)[:, None, kept], len(spec.channels), axis=1)
    labels = artifact[:, np.minimum((kept * RATE_HZ / spec.rate_hz).astype(int), length - 1)]
    return Windows("synthetic", np.ascontiguousarray(signals), np.ascontiguousarray(labels), synthetic=True)


def pulse_train(rng: np.random.Generator, length: int, bpm: float | None = None) -> np.ndarray:
    """A clean recording of either polarity, with breathing and sensor noise; about 1 RMS in the pulse band."""
    if bpm is None:
        bpm = rng.uniform(52, 100) if rng.random() < 0.65 else log_uniform(rng, *HEART_RATES_BPM)
    period, breathing_hz = 60 / bpm, rng.uniform(0.15, 0.4)
    pulses, _ = beat_train(rng, length, period, breathing_hz)
    pulses = unit_in_band(pulses - pulses.mean())
    breathing = rng.uniform(0, 0.8) * sine(rng, breathing_hz, np.arange(length) / RATE_HZ)
    noise = log_uniform(rng, 0.01, 0.12) * band_noise(rng, length, 0.1, rng.uniform(2, 10))
    return rng.choice([-1, 1]) * (pulses + breathing + noise)


def beat_train(rng: np.random.Generator, length: int, period: float, breathing_hz: float) -> tuple[np.ndarray, ...]:
    """Makes the beats alone, and gives their onsets in seconds. Some of those lie beyond either end."""
    shape = _pulse_shape(rng, period)
    onsets, strengths = _beats(rng, (length + len(shape)) / RATE_HZ, period, breathing_hz)
    # Each beat is shared between its two neighbouring samples, so that onsets need not lie on the grid.
    whole, fraction = np.divmod(onsets * RATE_HZ, 1)
    places = np.concatenate([whole, whole + 1]).astype(int)
    impulses = np.bincount(places, np.concatenate([1 - fraction, fraction]) * np.tile(strengths, 2))
    return np.convolve(impulses, shape)[len(shape) : len(shape) + length], onsets - len(shape) / RATE_HZ


def _beats(rng: np.random.Generator, seconds: float, period: float, breathing_hz: float) -> tuple[np.ndarray, ...]:
    """Onsets that reach past `seconds`, and each beat's relative strength."""
    times = np.arange(int(1.5 * seconds / period) + 8) * period
    breath = sine(rng, breathing_hz, times)
    variability = min(1.0, period / 0.9) ** 2  # it fades as the heart speeds up
    change = rng.uniform(0, 0.08) * breath + rng.uniform(0, 0.06) * sine(rng, rng.uniform(0.02, 0.1), times)
    intervals = 1 + variability * (change + rng.normal(0, rng.uniform(0.005, 0.03), len(times)))
    rhythm = rng.random()
    if rhythm < 0.05:  # atrial fibrillation
        intervals *= np.exp(rng.normal(0, rng.uniform(0.08, 0.18), len(times)))
    elif rhythm < 0.15:  # premature beats, each with a compensating pause
        early = (rng.random(len(times)) < 0.06) * rng.uniform(0.15, 0.35)
        intervals += np.roll(early, 1) - early
    # A heart that had less time to fill gives a weaker beat.
    strengths = np.sqrt(intervals) * (1 + rng.uniform(0, 0.18) * breath + rng.normal(0, 0.03, len(times)))
    strengths *= 1 + rng.uniform(0, 0.25) * sine(rng, rng.uniform(0.01, 0.08), times)
    return (np.cumsum(intervals) - intervals[0] * rng.random()) * period, strengths


def _pulse_shape(rng: np.random.Generator, period: float) -> np.ndarray:
    """One beat: the systolic wave, its late reflection, the diastolic wave behind the notch, and the run-off."""
    # Systole shortens with the square root of the period; diastole takes what is left.
    time = np.arange(int(3 * RATE_HZ)) / RATE_HZ / np.sqrt(period / 0.9)
    peak = rng.uniform(0.12, 0.2)

    def wave(centre: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((time - centre) / width) ** 2)

    sharpness = rng.uniform(4, 8)
    systolic = (time / peak * np.exp(1 - time / peak)) ** sharpness
    stiffness = rng.random()  # stiff arteries reflect early, which fills the notch in
    reflected = 0.6 * stiffness * rng.random() * wave(peak + rng.uniform(0.09, 0.15), rng.uniform(0.05, 0.07))
    diastolic = (0.6 - 0.5 * stiffness) * wave(peak + rng.uniform(0.24, 0.38), rng.uniform(0.06, 0.11))
    notch = rng.uniform(0, 0.15) * wave(peak + rng.uniform(0.16, 0.21), 0.035)
    run_off = scipy.signal.lfilter([1], [1, -np.exp(-1 / (RATE_HZ * period * rng.uniform(0.2, 0.6)))], systolic)
    shape = systolic + reflected + diastolic - notch + rng.uniform(0, 1.2) * run_off / run_off.max()
    # Analog sensors are AC-coupled, once or twice, which sharpens the peak and adds an undershoot.
    for _ in range(rng.choice(3, p=[0.5, 0.25, 0.25])):
        shape = scipy.signal.lfilter([1, -1], [1, -pole(log_uniform(rng, 0.3, 3.0))], shape)
    return scipy.signal.lfilter([1], [1, -pole(rng.uniform(3, 15))], shape)


def add_artifacts(rng: np.random.Generator, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spoil one to three stretches of a signal that has about 1 RMS in the pulse band; returns it and the mask."""
    spoilt, mask = clean.copy(), np.zeros(len(clean), np.uint8)
    for _ in range(rng.integers(1, 4)):
        length = round(log_uniform(rng, 1.5, 20) * RATE_HZ)
        start = int(rng.integers(-length // 2, len(clean) - length // 2))
        disturbance, pulse_left = synthetic_motion(rng, length)
        envelope = scipy.signal.windows.tukey(length, 0.5 * RATE_HZ / length)
        inside = slice(max(start, 0), min(start + length, len(clean)))
        part = slice(inside.start - start, inside.stop - start)
        spoilt[inside] += envelope[part] * (disturbance[part] - (1 - pulse_left) * spoilt[inside])
        mask[inside] = 1
    return spoilt, mask


def synthetic_motion(rng: np.random.Generator, length: int) -> tuple[np.ndarray, float]:
    """What an artifact adds, and the share of the pulse that survives it."""
    kind = rng.choice(["motion", "gait", "jolts", "lost contact"], p=[0.5, 0.2, 0.2, 0.1])
    noise = band_noise(rng, length, log_uniform(rng, 0.2, 1.2), log_uniform(rng, 1.5, 6))
    if kind == "lost contact":
        return rng.uniform(0.1, 0.6) * band_noise(rng, length, 0.1, rng.uniform(3, 10)), 0.0
    if kind == "gait":
        time, stride_hz = np.arange(length) / RATE_HZ, rng.uniform(0.7, 1.5)
        noise += sine(rng, stride_hz, time) + rng.uniform(0.3, 1.5) * sine(rng, 2 * stride_hz, time)
    elif kind == "jolts":
        shifts = rng.normal(0, 5, length) * (rng.random(length) < 2 / RATE_HZ)
        settling = scipy.signal.lfilter([1], [1, -pole(rng.uniform(0.2, 1.5))], shifts)
        noise = 0.5 * noise + scipy.signal.lfilter([1 - pole(3)], [1, -pole(3)], settling)
    return log_uniform(rng, 1.0, 4.0) * unit_in_band(noise), rng.uniform(0.3, 1)


def band_noise(rng: np.random.Generator, length: int, low_hz: float, high_hz: float) -> np.ndarray:
    hz = np.fft.rfftfreq(length, 1 / RATE_HZ)
    gain = hz / np.hypot(hz, low_hz) / np.sqrt(1 + (hz / high_hz) ** 4)
    return unit_in_band(np.fft.irfft(gain * np.fft.rfft(rng.normal(size=length)), length))


def in_band(samples: np.ndarray) -> np.ndarray:
    bandpass = scipy.signal.butter(2, _PULSE_BAND_HZ, "bandpass", fs=RATE_HZ)
    return scipy.signal.lfilter(*bandpass, samples - samples[0])


def unit_in_band(samples: np.ndarray) -> np.ndarray:
    return samples / (in_band(samples).std() or 1)


def sine(rng: np.random.Generator, hz: float, seconds: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * (hz * seconds + rng.random()))


def pole(corner_hz: float) -> float:
    return float(np.exp(-2 * np.pi * corner_hz / RATE_HZ))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
