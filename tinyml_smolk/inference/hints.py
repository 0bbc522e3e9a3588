"""Says why a segmenter flagged most of a recording, or found an unlikely heart rate in it, and what to try."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy

from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal import sliding

MOST = 0.5
# Outside this range, a heart rate at rest more likely comes of a wrong --rate.
RESTING_BPM, USUAL_BPM = (42, 125), 72
# Averaging in a sensor divides its rate by a power of two.
RATE_FACTORS = (1 / 8, 1 / 4, 1 / 2, 2, 4, 8)
CLIPPED_SHARE = 0.1  # of the samples, at the highest or the lowest value
FEWEST_STEPS = 12  # of the converter, from a pulse's foot to its peak
_EXCERPT_SECONDS = 120
_CLEARLY_CLEANER = 0.25
_PULSE_BAND_HZ = (0.5, 4.0)

# Segments a recording again, and gives its clean share and its heart rates.
Trial = Callable[[Recording], tuple[float, np.ndarray]]


def segmentation_hints(recording: Recording, labels: np.ndarray, bpm: np.ndarray, trial: Trial) -> list[str]:
    """Return the likely causes, each with its cure; none if the samples' `labels` and the rates look sound."""
    artifact, no_signal = (float(np.mean(labels == label)) for label in (sliding.ARTIFACT, sliding.NO_SIGNAL))
    if artifact + no_signal <= MOST:
        return _unlikely_heart_rate(recording, bpm)
    excerpt = _longest_excerpt(recording)
    samples = excerpt.samples[0][np.isfinite(excerpt.samples[0])]
    hints = _flag(samples) or _clipping(samples) or _few_counts(samples, recording.rate_hz)
    if no_signal > artifact:
        return hints or [_absence(recording)]
    hints += _other_settings(excerpt, trial)
    return hints or [
        "No steady pulse shows. Keep the sensor still, in light and even contact, and out of bright light. "
        "`smolk inspect --plot FILE` shows what was read; --column chooses another column."
    ]


def _unlikely_heart_rate(recording: Recording, bpm: np.ndarray) -> list[str]:
    if recording.rate_from != "--rate" or not len(bpm):
        return []
    median = float(np.median(bpm))
    if RESTING_BPM[0] <= median <= RESTING_BPM[1]:
        return []
    factor = min(RATE_FACTORS, key=lambda each: abs(np.log(each * median / USUAL_BPM)))
    return [
        f"{median:.0f} bpm is unusual at rest, and it rests on --rate {recording.rate_hz:g}. "
        f"At --rate {factor * recording.rate_hz:g} it would be {factor * median:.0f} bpm. "
        "Count the rows that arrive in ten seconds: averaging and delay() both lower a sensor's rate."
    ]


def _longest_excerpt(recording: Recording) -> Recording:
    """Return the middle of the longest stretch without a gap or an absent finger."""
    absent = recording.missing() if recording.out_of_range is None else recording.missing() | recording.out_of_range
    present = sliding.runs(~absent)
    start, stop = present[np.diff(present).argmax()] if len(present) else (0, len(absent))
    spare = max(0, stop - start - round(_EXCERPT_SECONDS * recording.rate_hz)) // 2
    return dataclasses.replace(recording, samples=recording.samples[:, start + spare : stop - spare], out_of_range=None)


def _flag(samples: np.ndarray) -> list[str]:
    if not np.array_equal(np.unique(np.abs(samples)), (0, 1)):
        return []
    return ["The column holds only 0 and 1, as a flag does. Choose another with --column."]


def _clipping(samples: np.ndarray) -> list[str]:
    levels, counts = np.unique(samples, return_counts=True)
    if len(levels) <= FEWEST_STEPS:
        return []
    ends = [end for end in (0, -1) if counts[end] > CLIPPED_SHARE / 2 * len(samples)]
    share = counts[ends].sum() / len(samples)
    if share < CLIPPED_SHARE:
        return []
    return [
        f"The signal is clipped: {share:.0%} of it sits at {' or '.join(f'{abs(levels[end]):g}' for end in ends)}. "
        "Lower the LED current or the gain, or shade the sensor."
    ]


def _few_counts(samples: np.ndarray, rate_hz: float) -> list[str]:
    levels = np.unique(samples)
    if len(levels) < 2 or rate_hz <= 2 * _PULSE_BAND_HZ[1]:
        return []
    sections = scipy.signal.butter(2, _PULSE_BAND_HZ, "bandpass", fs=rate_hz, output="sos")
    band = scipy.signal.sosfilt(sections, samples - samples[0])
    steps = np.ptp(np.percentile(band, [5, 95])) / np.diff(levels).min()
    if steps >= FEWEST_STEPS:
        return []
    return [
        f"The pulse, if there is one, is only a few counts high (about {max(1, steps):.0f}). "
        "Raise the LED current, the gain or the converter's resolution, warm the finger, and press more lightly."
    ]


def _absence(recording: Recording) -> str:
    if recording.missing().mean() > MOST / 2:
        return "Much of the recording is gaps. `smolk inspect` shows how its clock was read, and --rate settles that."
    if recording.out_of_range is not None and recording.out_of_range.mean() > MOST / 2:
        return "The counts are mostly out of range: no finger is there, or the LED current is too low or too high."
    return "The signal is flat, or keeps starting afresh. Check the sensor's wires, or choose another --column."


def _other_settings(excerpt: Recording, trial: Trial) -> list[str]:
    """Return the flags with which the model itself finds the excerpt mostly clean."""

    def attempt(samples: np.ndarray, rate_hz: float) -> tuple[float, np.ndarray]:
        kept = samples[:, : round(_EXCERPT_SECONDS * rate_hz)]
        try:
            return trial(dataclasses.replace(excerpt, samples=kept, rate_hz=rate_hz))
        except InputError:  # too short or too slow at that rate
            return 0.0, np.zeros(0)

    needed = max(MOST, attempt(excerpt.samples, excerpt.rate_hz)[0] + _CLEARLY_CLEANER)
    if needed > 1:
        return []
    hints, rates = [], []
    if (clean := attempt(-excerpt.samples, excerpt.rate_hz)[0]) > needed:
        hints.append(f"Upside down, {clean:.0%} of an excerpt is clean. Add --invert, or leave it out if you gave it.")
    for factor in RATE_FACTORS:
        clean, bpm = attempt(excerpt.samples, factor * excerpt.rate_hz)
        if clean > needed and len(bpm) and RESTING_BPM[0] <= np.median(bpm) <= RESTING_BPM[1]:
            rates.append((factor * excerpt.rate_hz, clean, float(np.median(bpm))))
    if rates:
        rate_hz, clean, median = min(rates, key=lambda each: abs(np.log(each[2] / USUAL_BPM)))
        hints.append(
            f"The rate may be wrong: with --rate {rate_hz:g}, {clean:.0%} of an excerpt is clean, at {median:.0f} bpm. "
            "Count the rows that arrive in ten seconds."
        )
    return hints
