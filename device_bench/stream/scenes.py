"""What the virtual board's sensors see: a recording or a synthetic signal, as their counts and motion."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import detrend

from device_bench.boards.virtual.imu import AT_REST
from device_bench.boards.virtual.sensors import AMBIENT_COUNTS, SCENE_HZ
from tinyml_smolk.datasets.ecg_labels import AF, NORMAL
from tinyml_smolk.datasets.synthetic import ecg, ppg
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.hardware.sensors import MOTION_AXES, MOTION_RANGES, Sensor, Units, sensor_named
from tinyml_smolk.progress import note
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.columns.channels import LEADS, channel_key
from tinyml_smolk.signal import sliding
from tinyml_smolk.signal.conditioning import resample
from tinyml_smolk.spec import SignalSpec

SYNTHETIC_SECONDS = 600  # a longer stream goes round it again
SYNTHETIC_PIECE_SECONDS = 30
RED_SHARE = 0.8
# Long enough to hold a whole beat at 30 bpm.
BEAT_SECONDS = 2
# A finger stays on a sensor for at least this long; a pulse that crosses the no-finger level does not.
FINGER_SECONDS = 3
# The size of a synthetic swing on each axis, its rate, and the share of it that is noise.
SWING_SIZES, SWING_HZ, SWING_NOISE = (0.4, 0.6, 0.3, 40, 60, 90), 1.7, 0.01


class Scene(NamedTuple):
    counts: np.ndarray  # red, infrared or A0, and then any further pins
    units: Units | None = None  # those that give the recording's values back, if the counts are in proportion to them
    motion: np.ndarray | None = None  # a row for each of MOTION_AXES


def synthetic_for(spec: SignalSpec, columns: Sequence[str]) -> Recording:
    """Makes a signal for each of the sensor's columns that the model reads."""
    is_ecg = channel_key(spec.channels[0]) in ("ecg", "ekg", *LEADS)
    signal = _synthetic_ecg() if is_ecg else synthetic_recording()
    motion = dict(zip(MOTION_AXES, _synthetic_motion(signal.samples.shape[1], signal.rate_hz), strict=True))
    is_motion = [column in motion for column in columns]
    name = "synthetic motion" if all(is_motion) else f"{signal.name} and motion" if any(is_motion) else signal.name
    samples = np.stack([motion.get(column, signal.samples[0]) for column in columns])
    return Recording(name, samples, signal.rate_hz, spec.channels)


def _synthetic_motion(length: int, rate_hz: float) -> np.ndarray:
    """Makes a board that rests, and swings in every other half minute."""
    rng, seconds = np.random.default_rng(0), np.arange(length) / rate_hz
    swings = np.sin(2 * np.pi * SWING_HZ * seconds + np.arange(len(MOTION_AXES))[:, None])
    swings *= seconds // SYNTHETIC_PIECE_SECONDS % 2
    return AT_REST[:, None] + np.array(SWING_SIZES)[:, None] * (swings + rng.normal(0, SWING_NOISE, swings.shape))


def _synthetic_ecg() -> Recording:
    """Lead I, in sinus rhythm and in atrial fibrillation by turns."""
    rhythms = (NORMAL, AF) * (SYNTHETIC_SECONDS // SYNTHETIC_PIECE_SECONDS // 2)
    pieces = [ecg.synthetic_ecg_record(rhythm, SYNTHETIC_PIECE_SECONDS, seed)[0] for seed, rhythm in enumerate(rhythms)]
    return Recording("a synthetic ECG", np.concatenate(pieces)[None], ecg.RATE_HZ, ("I",))


def synthetic_recording() -> Recording:
    """A steady pulse, with artifacts in every other half minute."""
    rng, rate_hz = np.random.default_rng(0), ppg.RATE_HZ
    pulse = ppg.pulse_train(rng, round(SYNTHETIC_SECONDS * rate_hz), bpm=70)
    pieces = np.split(pulse, SYNTHETIC_SECONDS // SYNTHETIC_PIECE_SECONDS)
    pieces[1::2] = [ppg.add_artifacts(rng, piece)[0] for piece in pieces[1::2]]
    return Recording("a synthetic pulse", np.concatenate(pieces)[None], rate_hz, ("PPG",))


def scene_of(
    recording: Recording, sensor_name: str, scene_hz: float = SCENE_HZ, columns: Sequence[str] = ("raw",)
) -> Scene:
    """Shows each channel to its column of the sensor.

    Motion stays as it is. Counts are the recording's own if it holds the sensor's, or else in proportion to it.
    """
    sensor = sensor_named(sensor_name)
    motion = _motion(recording, columns, scene_hz) if sensor.has_imu else None
    counted = [column for column in sensor.count_columns(len(columns)) if column in columns]
    if not counted:
        length = len(_nearest_samples(recording, scene_hz))
        return Scene(np.full((2, length), (sensor.lowest + sensor.highest) // 2), None, motion)
    places = [columns.index(column) for column in counted]
    names = tuple(recording.channels[place] for place in places)
    recording = dataclasses.replace(recording, samples=recording.samples[places], channels=names)
    counts = _own_counts(recording, sensor)
    if counts is None:
        seen, units = _in_proportion(recording, sensor, scene_hz)
    else:
        seen, units = _as_they_are(recording, counts, sensor, scene_hz), None
    rows = dict(zip(counted, seen, strict=True))
    red = rows.pop("red", RED_SHARE * seen[0])
    return Scene(np.rint([red, *(rows.values() or [red])]).astype(np.int32), units, motion)


def _motion(recording: Recording, columns: Sequence[str], scene_hz: float) -> np.ndarray:
    """Axes that the recording lacks are at rest. A motion sensor has no way to show a gap, so those are bridged."""
    motion = np.repeat(AT_REST[:, None], len(_nearest_samples(recording, scene_hz)), axis=1)
    beyond = []
    for name, column, samples in zip(recording.channels, columns, recording.samples, strict=True):
        if column in MOTION_AXES and not np.isnan(samples).all():
            axis = MOTION_AXES.index(column)
            motion[axis] = _at_scene_rate(recording, samples[None], np.isnan(samples), scene_hz)[0]
            if np.nanmax(np.abs(samples)) > MOTION_RANGES[axis]:
                beyond.append(name)
    if beyond:
        warnings.warn(
            f"{recording.name} goes beyond the motion sensor's range in {', '.join(beyond)}, and is clipped. That "
            f"sensor gives g up to {MOTION_RANGES[0]}, and degrees a second up to {MOTION_RANGES[-1]:,}.",
            SmolkWarning,
            stacklevel=4,
        )
    return motion


def _own_counts(recording: Recording, sensor: Sensor) -> np.ndarray | None:
    """The samples as the sensor gave them, if it could have given them."""
    samples = recording.samples
    if recording.out_of_range is not None:  # a MAX30102's stream file, which the reader may have turned over
        return np.abs(samples) if sensor.knows_when_unworn else None
    if recording.missing().all():
        return None
    counts = -samples if sensor.polarity < 0 and np.nanmax(samples) <= 0 else samples
    if np.nanmin(counts) < 0 or np.nanmax(counts) > sensor.full_scale:
        return None
    if not sensor.knows_when_unworn:
        is_whole = not np.nanmax(counts % 1)
        return counts if is_whole and _pulse_size(counts[0], recording.rate_hz) > 1 else None
    first = counts[0]
    lengths = np.diff(sliding.runs(first[~np.isnan(first)] >= sensor.lowest))
    worn = lengths[lengths >= min(FINGER_SECONDS * recording.rate_hz, len(first) / 2)].sum()
    if not worn or worn < 0.9 * lengths.sum():
        return None
    # A 16-bit oximeter may also stray above the no-finger level for a while.
    is_named = re.search(r"(?<![a-z])(ir|infrared|red)(?![a-z])", recording.channels[0], re.I)
    return counts if is_named or np.nanmax(counts) >= 2**16 or worn >= 0.9 * np.isfinite(first).sum() else None


def _as_they_are(recording: Recording, counts: np.ndarray, sensor: Sensor, scene_hz: float) -> np.ndarray:
    if recording.out_of_range is None:
        note("The recording holds counts in the sensor's range, so the sensor sees them as they are.")
    # Resampling must not spread the step of a lifted finger into the samples beside it.
    unusable = recording.no_signal() | sensor.out_of_range(counts[0])
    nearest = _nearest_samples(recording, scene_hz)
    kept = np.nan_to_num(counts[:, nearest], nan=AMBIENT_COUNTS)
    if unusable.all():
        return kept
    smooth = np.clip(_at_scene_rate(recording, counts, unusable, scene_hz), 0, sensor.highest)
    smooth[0] = np.maximum(smooth[0], sensor.lowest)
    return np.where(unusable[nearest], kept, smooth)


def _in_proportion(recording: Recording, sensor: Sensor, scene_hz: float) -> tuple[np.ndarray, Units | None]:
    """One gain for the whole recording. Where it has no signal, the sensor sees no finger."""
    absent = recording.no_signal()
    unseen = absent[_nearest_samples(recording, scene_hz)]
    if unseen.all():
        return np.full((len(recording.samples), len(unseen)), AMBIENT_COUNTS), None
    signal = sensor.polarity * _at_scene_rate(recording, recording.samples, absent, scene_hz)
    seen = signal[:, ~unseen]
    low, high, room = seen.min(), seen.max(), sensor.highest - sensor.lowest
    pulse = _pulse_size(seen[0], scene_hz) or high - low or 1
    gain = np.clip(room / (high - low or 1), sensor.weakest_pulse / pulse, sensor.usual_pulse / pulse)
    # The usual level sits mid-range, unless moving it lets more of the extremes in. It stays well inside the range.
    level, half_range = np.median(seen), room / gain / 2
    centre = np.clip(level, *sorted((high - half_range, low + half_range)))
    if high - low > 2.0001 * half_range:
        centre = np.clip(centre, level - 0.9 * half_range, level + 0.9 * half_range)
    counts = np.rint((sensor.lowest + sensor.highest) / 2 + gain * (signal - centre))
    beyond = sensor.out_of_range(counts).any(0) & ~unseen
    if beyond.any():
        warnings.warn(
            f"{recording.name} swings over {(high - low) / pulse:,.0f} times its pulse, and the sensor's range holds "
            f"{room / sensor.weakest_pulse:,.0f}. The sensor is out of range for {beyond.sum() / scene_hz:.2f} s, "
            f"first at {beyond.argmax() / scene_hz:.2f} s.",
            SmolkWarning,
            stacklevel=4,
        )
    units = Units(float((sensor.lowest + sensor.highest) / 2 - gain * centre), float(sensor.polarity / gain))
    return np.where(unseen, AMBIENT_COUNTS, np.clip(counts, 0, sensor.full_scale)), units


def _pulse_size(samples: np.ndarray, rate_hz: float) -> float:
    """From foot to peak in the calmer part of a signal, whatever its drift and outliers."""
    samples = samples[~np.isnan(samples)]
    length = min(len(samples), max(3, round(BEAT_SECONDS * rate_hz)))
    pieces = samples[: len(samples) // length * length].reshape(-1, length)
    pieces = pieces[np.ptp(pieces, axis=1) > 0]
    return float(np.quantile(np.ptp(detrend(pieces), axis=1), 0.25, method="lower")) if len(pieces) else 0.0


def _nearest_samples(recording: Recording, scene_hz: float) -> np.ndarray:
    """For each sample of the scene, the place of the recording's nearest."""
    times = np.arange(max(1, round(recording.seconds * scene_hz))) / scene_hz
    return np.minimum(np.rint(times * recording.rate_hz).astype(int), recording.samples.shape[1] - 1)


def _at_scene_rate(recording: Recording, samples: np.ndarray, absent: np.ndarray, scene_hz: float) -> np.ndarray:
    """Resamples `(channels, time)`, with straight lines across the absent samples."""
    places, length = np.arange(samples.shape[1]), len(_nearest_samples(recording, scene_hz))
    bridged = np.stack([np.interp(places, places[~absent], channel[~absent]) for channel in samples])
    resampled = resample(bridged, recording.rate_hz, scene_hz)[:, :length]
    return np.pad(resampled, ((0, 0), (0, length - resampled.shape[1])), "edge")
