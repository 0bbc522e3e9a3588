"""Synthetic ECG: each wave of a heartbeat is a bump in time along a direction in the chest, seen by twelve leads.

It serves demos, tests, int8 calibration and augmentation. Scores on it say nothing about patients.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from tinyml_smolk.datasets.ecg_labels import AF, LEADS, NORMAL, RHYTHMS, label_array, label_of
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.signal.conditioning import condition
from tinyml_smolk.spec import SignalSpec

RATE_HZ = 250.0

# Directions are (left, down, forward). The electrodes give I, II and V1-V6; the other limb leads follow from I and II.
_CHEST_ANGLES = np.radians([115, 92, 70, 50, 22, -5])
_CHEST_GAINS = np.array([1.0, 1.6, 1.6, 1.6, 1.4, 1.1])
_CHEST = _CHEST_GAINS[:, None] * np.c_[np.cos(_CHEST_ANGLES), np.linspace(-0.1, 0.3, 6), np.sin(_CHEST_ANGLES)]
_ELECTRODE_DIRECTIONS = np.vstack([[0.8, -0.1, 0.0], [0.45, 0.95, 0.0], _CHEST])
_LIMB_LEADS = np.array([[1, 0], [0, 1], [-1, 1], [-0.5, -0.5], [1, -0.5], [-0.5, 1]])
_ELECTRODES_TO_LEADS = np.block([[_LIMB_LEADS, np.zeros((6, 6))], [np.zeros((6, 2)), np.eye(6)]])

# Each other rhythm with its range of beats a minute.
_OTHER_RHYTHMS = {
    "SBRAD": (35, 55),
    "STACH": (105, 160),
    "PVC": (55, 100),
    "PAC": (55, 100),
    "BIGU": (55, 90),
    "1AVB": (50, 90),
    "CLBBB": (55, 100),
    "AFLT": (70, 150),
}


@dataclass(frozen=True)
class _Beats:
    times: np.ndarray  # seconds
    ventricular: np.ndarray  # whether each beat starts in a ventricle
    interval: float  # the usual seconds between beats


def synthetic_ecg(spec: SignalSpec, count: int, seed: int) -> Windows:
    """`count` labelled windows for this model, by turns normal, AF and another rhythm; each is a new heart."""
    names = [lead.casefold() for lead in LEADS]
    rows = [
        names.index(channel.casefold()) if channel.casefold() in names else position % len(LEADS)
        for position, channel in enumerate(spec.channels)
    ]
    signals, labels = np.empty((count, len(rows), spec.window), np.float32), []
    for index in range(count):
        rhythm = RHYTHMS[index % len(RHYTHMS)]
        leads, statements = _record(rhythm, spec.seconds + 1, np.random.default_rng([seed, index]), rows)
        signals[index] = condition(leads, RATE_HZ, spec)[:, -spec.window :]
        labels.append(label_of(statements, spec))
    return Windows("synthetic", signals, label_array(labels, spec), np.arange(count), synthetic=True)


def synthetic_ecg_record(rhythm: str, seconds: float, seed: int = 0) -> np.ndarray:
    """Twelve leads in millivolts at `RATE_HZ`, unfiltered. `rhythm` is normal, AF or other."""
    if rhythm not in RHYTHMS:
        raise InputError(f"The rhythm {rhythm!r} is unknown.", f"Use one of {', '.join(RHYTHMS)}.")
    return _record(rhythm, seconds, np.random.default_rng(seed), list(range(len(LEADS))))[0]


def _record(rhythm: str, seconds: float, random: np.random.Generator, rows: list[int]) -> tuple[np.ndarray, set[str]]:
    kind = {NORMAL: "SR", AF: "AFIB"}.get(rhythm) or str(random.choice(list(_OTHER_RHYTHMS)))
    time = np.arange(round(seconds * RATE_HZ)) / RATE_HZ
    beats = _beats(kind, seconds, random)
    dipole = _ventricles(kind, beats, time, random) + _atria(kind, beats, time, random)
    dipole *= 1 + random.uniform(0, 0.15) * _sine(time, random.uniform(0.15, 0.4), random)  # breathing
    directions = _ELECTRODE_DIRECTIONS + random.normal(0, 0.15, _ELECTRODE_DIRECTIONS.shape)
    electrodes = directions @ dipole + _noise(time, random)
    leads = random.lognormal(0, 0.35) * _ELECTRODES_TO_LEADS[rows] @ electrodes
    if len(rows) == 1:
        leads = _hand_held(leads, time, random)
    return leads, {kind, "NORM"} if kind == "SR" else {kind}


def _hand_held(lead: np.ndarray, time: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A one-lead recorder is sometimes held the wrong way round, and a finger sometimes slips on it."""
    sign = -1 if random.random() < 0.1 else 1
    slips = random.uniform(0, time[-1], random.poisson(0.02 * time[-1]))
    return sign * lead + _bumps(time, slips, random.uniform(0.01, 0.04), random.normal(0, 2 * np.ptp(lead), 1))


def _beats(kind: str, seconds: float, random: np.random.Generator) -> _Beats:
    interval = 60 / random.uniform(*({"SR": (58, 98), "AFIB": (55, 160)} | _OTHER_RHYTHMS)[kind])
    count = int(2 * (seconds + 4) / interval) + 2
    if kind == "AFIB":
        intervals = np.maximum(interval * random.lognormal(0, random.uniform(0.13, 0.3), count), 0.27)
    else:
        swing = _sine(interval * np.arange(count), random.uniform(0.1, 0.35), random) + random.normal(0, 0.4, count)
        intervals = interval * (1 + random.uniform(0.005, 0.06) * interval * swing)
    times = intervals.cumsum() - random.uniform(2, 3)
    early = np.zeros(count, bool)
    if kind in ("PVC", "PAC", "BIGU"):
        early[:: 2 if kind == "BIGU" else random.integers(3, 9)] = True
    advance = early * interval * random.uniform(0.2, 0.4)
    # An early atrial beat resets the sinus node; an early ventricular one leaves a pause instead.
    times -= advance.cumsum() if kind == "PAC" else advance
    return _Beats(times, early & (kind != "PAC"), interval)


def _ventricles(kind: str, beats: _Beats, time: np.ndarray, random: np.random.Generator) -> np.ndarray:
    def complexes(times: np.ndarray, axis: np.ndarray, width: float, t_wave: np.ndarray) -> np.ndarray:
        t_delay = random.uniform(0.24, 0.31) * np.sqrt(beats.interval) + width
        t_width = random.uniform(0.035, 0.06) * np.sqrt(beats.interval)
        return (
            _bumps(time, times - 2.2 * width, 0.8 * width, random.normal([-0.08, -0.03, 0.15], 0.06))
            + _bumps(time, times, width, axis)
            + _bumps(time, times + 2.2 * width, width, random.normal([-0.15, -0.1, -0.45], 0.2))
            + _bumps(time, times + t_delay, 0.8 * t_width, 0.7 * t_wave)
            + _bumps(time, times + t_delay - t_width, 1.3 * t_width, 0.5 * t_wave)
        )

    axis, t_wave = random.normal([0.9, 0.55, -0.3], [0.25, 0.35, 0.25]), random.normal([0.2, 0.12, 0.1], 0.1)
    width = random.uniform(0.008, 0.014)
    if kind == "CLBBB":
        width, t_wave = random.uniform(0.02, 0.028), -0.3 * axis
    ectopic = random.normal(0, 0.8, 3)
    conducted = complexes(beats.times[~beats.ventricular], axis, width, t_wave)
    return conducted + complexes(beats.times[beats.ventricular], ectopic, 0.03, -0.35 * ectopic)


def _atria(kind: str, beats: _Beats, time: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if kind == "AFIB":
        hertz = random.uniform(4.5, 8) + random.uniform(0.3, 1.2) * _drift((3, len(time)), 2.0, random)
        phase = 2 * np.pi * hertz.cumsum(-1) / RATE_HZ
        height = random.uniform(0.004, 0.04) * (1 + 0.4 * _drift((3, len(time)), 1.0, random))
        return np.array([[0.5], [1.0], [1.0]]) * height * (np.sin(phase) + 0.3 * np.sin(2 * phase))
    if kind == "AFLT":
        hertz = round(4.8 * beats.interval) / beats.interval
        return np.outer(random.normal([0, 0.07, 0.03], 0.02), scipy.signal.sawtooth(2 * np.pi * hertz * time, 0.3))
    lead_time = random.uniform(0.25, 0.34) if kind == "1AVB" else random.uniform(0.12, 0.19)
    p_wave = random.normal([0.07, 0.08, 0.01], 0.025)
    return _bumps(time, beats.times[~beats.ventricular] - lead_time, random.uniform(0.018, 0.028), p_wave)


def _noise(time: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Baseline wander, electrode motion, muscle noise and mains hum, each from hardly any to plenty."""
    shape = (len(_ELECTRODE_DIRECTIONS), len(time))

    def level(typical: float) -> np.ndarray:
        return typical * random.lognormal(0, 0.8) * random.lognormal(0, 0.4, (shape[0], 1))

    burst = np.exp(-(((time - random.uniform(0, time[-1])) / random.uniform(0.1, 1.0)) ** 2)) * (random.random() < 0.3)
    return (
        level(0.05) * _drift(shape, random.uniform(0.2, 0.7), random)
        + (level(0.004) + level(0.08) * burst) * _drift(shape, random.uniform(2, 12), random)
        + level(0.008) * random.standard_normal(shape)
        + level(0.002) * _sine(time, random.choice([50, 60]), random)
    )


def _bumps(time: np.ndarray, centres: np.ndarray, width: float, direction: np.ndarray) -> np.ndarray:
    half_width = round(4 * width * RATE_HZ)
    samples = np.round(centres[:, None] * RATE_HZ).astype(int) + np.arange(-half_width, half_width + 1)
    heights = np.exp(-0.5 * ((samples / RATE_HZ - centres[:, None]) / width) ** 2)
    inside = (samples >= 0) & (samples < len(time))
    return np.outer(direction, np.bincount(samples[inside], heights[inside], len(time)))


def _drift(shape: tuple[int, int], below_hz: float, random: np.random.Generator) -> np.ndarray:
    """Rows of low-passed noise with unit deviation."""
    hertz = np.fft.rfftfreq(shape[1], 1 / RATE_HZ)
    passed = int(np.searchsorted(hertz, 3 * below_hz)) + 1
    gains = 1 / (1 + (hertz[:passed] / below_hz) ** 4)
    spectrum = random.standard_normal((shape[0], len(gains), 2)) @ np.array([1, 1j]) * gains
    return np.fft.irfft(spectrum, shape[1]) * shape[1] / (2 * np.linalg.norm(gains))


def _sine(time: np.ndarray, hertz: float, random: np.random.Generator) -> np.ndarray:
    return np.sin(2 * np.pi * (hertz * time + random.random()))
