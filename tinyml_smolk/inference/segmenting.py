"""Marking a whole recording as clean, artifact or no signal, with the windows that a live board would use."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tinyml_smolk.csv_output import as_text, write_csv
from tinyml_smolk.errors import InputError
from tinyml_smolk.inference import local_models
from tinyml_smolk.models.predictors import Predictor, signal_predictor
from tinyml_smolk.progress import track
from tinyml_smolk.recordings import Recording
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.recordings.stretches import Stretch, continued, require_usable, spans, stretches
from tinyml_smolk.results import SegmentResult
from tinyml_smolk.signal import heart_rate, pulse_guard, sliding
from tinyml_smolk.signal.beats import TICKS, find_beats
from tinyml_smolk.signal.preparation import normalise
from tinyml_smolk.spec import LOWEST_PULSE_RATE_HZ, SignalSpec
from tinyml_smolk.tasks import decide, task_of

__all__ = ["Segmentation", "segment_recording"]

VERDICT_NAMES = {sliding.CLEAN: "clean", sliding.ARTIFACT: "artifact", sliding.NO_SIGNAL: "no signal"}
_BATCH = 32

# From a conditioned stretch to its mask, piece by piece.
Masker = Callable[[np.ndarray], Iterator[np.ndarray]]


@dataclass(frozen=True)
class Segmentation:
    model: str
    recording: Recording
    verdicts: np.ndarray  # uint8, one for each of the recording's samples: 0 clean, 1 artifact, 2 no signal
    # `(count, 2)` whole seconds, and the beats a minute over the 8 s before each; no row where that is not known
    heart_rate: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    beats: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the times of the clean beats, in seconds
    names: tuple[str, ...] = tuple(VERDICT_NAMES.values())  # of the three verdicts
    outside_range: float | None = None  # the share of the input outside a bundle's calibrated range

    def spans(self, verdict: int = sliding.ARTIFACT) -> np.ndarray:
        """`(count, 2)` starts and ends in seconds."""
        return (sliding.runs(self.verdicts == verdict) / self.recording.rate_hz).round(4)

    def fraction(self, verdict: int = sliding.ARTIFACT) -> float:
        """Of the whole recording, so the three verdicts' fractions add up to one."""
        return float(np.mean(self.verdicts == verdict))

    def to_dict(self) -> SegmentResult:
        return {
            "model": self.model,
            "column": ",".join(self.recording.channels),
            "rate_hz": self.recording.rate_hz,
            "seconds": self.recording.seconds,
            "outside_range": self.outside_range,
            "artifact_fraction": self.fraction(),
            "clean_fraction": self.fraction(sliding.CLEAN),
            "no_signal_fraction": self.fraction(sliding.NO_SIGNAL),
            "segments": self.spans().tolist(),
            "no_signal": self.spans(sliding.NO_SIGNAL).tolist(),
            "gaps": self.recording.gaps().round(4).tolist(),
            "heart_rate": self.heart_rate.round(2).tolist(),
            "beats": self.beats.round(4).tolist(),
        }

    def write_csv(self, path: str | Path) -> None:
        """One row for each run of equal verdicts."""
        rows = sorted((*span, name) for verdict, name in enumerate(self.names) for span in self.spans(verdict).tolist())
        write_csv(path, ("start_s", "end_s", "label"), ((start, end, as_text(name)) for start, end, name in rows))


def mask_names(spec: SignalSpec) -> tuple[str, ...]:
    """Gives what this model's unmarked samples, its marked ones and those with no signal are called."""
    return (*task_of(spec).label_names(spec), VERDICT_NAMES[sliding.NO_SIGNAL])


def segment_recording(
    model: str | Path | Predictor,
    recording: str | Path | Recording,
    *,
    rate_hz: float | None = None,
    column: str | None = None,
    invert: bool = False,
    out: str | Path | None = None,
) -> Segmentation:
    """A verdict for every sample, also written to the CSV file `out` if one is given.

    `rate_hz`, `column` and `invert` apply when `recording` is a path.
    """
    path = model if isinstance(model, str | Path) else None
    model = signal_predictor(model)
    spec = model.spec
    if not spec.kind.marks_artifacts:
        raise InputError(
            f"{model.name} is a {spec.kind.model_noun}.",
            f"Use `smolk {task_of(spec).command}`, or a segmenter such as ppg-medium.",
        )
    recording = open_recording(recording, spec.channels, rate_hz, column, invert, out)
    require_usable(recording, spec)
    result = _segment(model, _masker(model, path), recording)
    if out is not None:
        result.write_csv(out)
    return result


def _segment(model: Predictor, masker: Masker, recording: Recording) -> Segmentation:
    spec, rate_hz = model.spec, recording.rate_hz
    no_signal = recording.no_signal()
    verdicts = np.full(len(no_signal), sliding.NO_SIGNAL, np.uint8)
    rates, beats = [np.zeros((0, 2))], [np.zeros(0)]
    for stretch, mask in _masked_stretches(masker, recording, spec, no_signal):
        clean = (mask == sliding.CLEAN) & pulse_guard.allowed(stretch.raw[0], rate_hz, stretch.stages.filtered[0], spec)
        # A raw sample takes the verdict of the model's sample at or before its time.
        places = (np.arange(stretch.stop - stretch.start) * (spec.rate_hz / rate_hz) + 1e-6).astype(int)
        verdicts[stretch.start : stretch.stop] = ~clean.take(places, mode="clip")
        if spec.rate_hz >= LOWEST_PULSE_RATE_HZ:
            found = clean_beats(stretch.stages.calm[0], clean, stretch.start / rate_hz, spec.rate_hz)
            rates.append(found[0])
            beats.append(found[1])
    verdicts[no_signal] = sliding.NO_SIGNAL
    times = np.concatenate(beats)
    times = times[verdicts.take((times * rate_hz).astype(int), mode="clip") == sliding.CLEAN]
    return Segmentation(model.name, recording, verdicts, np.concatenate(rates), times, mask_names(spec))


def clean_beats(pulse: np.ndarray, clean: np.ndarray, start_s: float, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """One run's rows of `heart_rate`, and the times of its clean beats."""
    beats = find_beats(pulse, rate_hz)
    seconds = np.arange(math.floor(start_s) + 1, math.floor(start_s + len(clean) / rate_hz) + 1)
    ends = np.minimum(((seconds - start_s) * rate_hz + 1e-6).astype(int), len(clean))
    bpm = heart_rate.rates(beats, clean, ends, rate_hz)
    return np.c_[seconds, bpm][bpm > 0], start_s + beats.times[clean[beats.times // TICKS]] / (TICKS * rate_hz)


def _masked_stretches(
    masker: Masker, recording: Recording, spec: SignalSpec, no_signal: np.ndarray
) -> Iterator[tuple[Stretch, np.ndarray]]:
    """Each stretch with its whole mask. Progress is shown by the piece, since one stretch may last a day."""
    pieces = ((stretch, mask) for stretch in stretches(recording, spec, no_signal) for mask in masker(stretch.signal))
    lengths = np.diff(spans(no_signal, recording.rate_hz)) * spec.rate_hz / recording.rate_hz
    shown = track(pieces, "Segmenting", int(np.ceil(lengths / sliding.hop(spec) / _BATCH).sum()))
    for _, group in itertools.groupby(shown, lambda piece: piece[0].start):
        owners, masks = zip(*group, strict=True)
        yield owners[0], np.concatenate(masks)


def _masker(model: Predictor, path: str | Path | None) -> Masker:
    """Each sample is computed once where the model has a streaming form, as on the board."""
    run = local_models.stream_model(model, path)
    if run is not None:
        return lambda signal: _stream_masks(run(signal), model.spec)
    local = local_models.local_model(model, path)
    return lambda signal: _window_masks(model, local, signal)


def fitted_to(length: int, spec: SignalSpec) -> SignalSpec:
    """With smoothing that is no longer than a stream of `length` samples."""
    if length >= spec.smoothing:
        return spec
    fitting = length - 1 + length % 2  # the longest odd span
    return dataclasses.replace(spec, smoothing=fitting if fitting >= 5 else 0)


def _stream_masks(outputs: np.ndarray, spec: SignalSpec) -> Iterator[np.ndarray]:
    yield decide(outputs[None], fitted_to(len(outputs), spec))[0]


def _whole_masks(model: Predictor, windows: np.ndarray) -> np.ndarray:
    return task_of(model.spec).at_samples(decide(model.predict(windows), model.spec), model.spec)


def _window_masks(model: Predictor, local: local_models.LocalModel | None, signal: np.ndarray) -> Iterator[np.ndarray]:
    """The mask of a conditioned signal from the windows that a board would use, piece by piece."""
    spec, length = model.spec, signal.shape[-1]
    if length < spec.window:
        yield _whole_masks(model, signal[None, :, continued(signal, spec)])[0, :length]
        return

    def part(step: sliding.Step) -> tuple[int, int]:
        return step.first - step.end + spec.window, step.stop - step.end + spec.window

    for (first, stop), group in itertools.groupby(sliding.all_steps(length, spec), part):
        steps = list(group)
        for batch in (steps[start : start + _BATCH] for start in range(0, len(steps), _BATCH)):
            windows = _windows(signal, batch, spec)
            if local is None:
                masks = _whole_masks(model, windows)[:, first:stop]
            else:
                masks = _partial_masks(local, windows, first, stop, spec)
            yield masks.ravel()


def _windows(signal: np.ndarray, steps: Sequence[sliding.Step], spec: SignalSpec) -> np.ndarray:
    return np.stack([signal[:, step.end - spec.window : step.end] for step in steps])


def _partial_masks(
    local: local_models.LocalModel, windows: np.ndarray, first: int, stop: int, spec: SignalSpec
) -> np.ndarray:
    """`[first:stop]` of the whole windows' masks, from only the samples that the model and the smoothing reach."""
    # Near a window's end the smoothing fits its last `smoothing` samples, however few verdicts are needed.
    low = max(0, min(first - spec.smoothing // 2, spec.window - spec.smoothing))
    high = min(spec.window, max(stop + spec.smoothing // 2, spec.smoothing))
    return decide(local(normalise(windows, spec), low, high), spec)[:, first - low : stop - low]
