"""The signal record: all that a model needs around it, for Python and firmware alike."""

import dataclasses
import json
import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.task_kinds import KINDS, TaskKind, TaskName

Normalisation = Literal["zscore", "minmax", "fixed", "running", "none"]
Returns = Literal["probabilities", "logits", "log_probabilities"]

SPEC_VERSION = 3
LOWEST_PULSE_RATE_HZ = 16
MAX_SAMPLE_CLASSES = 256
_LONGEST_HOP = 100_000_000  # the firmware counts samples in 32 bits
# The record as earlier releases wrote it: its version, its last field, and the tasks and normalisations that it knew.
_EARLIER_FORMS = (
    (1, "thresholds", tuple(KINDS)[:3], ("zscore", "none")),
    (2, "settling", tuple(KINDS)[:3], ("zscore", "none", "running")),
    (2, "needs_heartbeat", tuple(KINDS)[:6], ("zscore", "none", "running")),
)
ONNX_METADATA_KEY = "smolk.signal"
# The task rate_tracking has one signal path, so its record has these fields, and a pulse and three axes as channels.
MOTION_SIGNAL: dict[str, Any] = {"rate_hz": 16.0, "window": 256, "band_hz": (0.5, 7.0), "normalisation": "none"}
MOTION_CHANNELS = ("ppg", "ax", "ay", "az")


@dataclass(frozen=True)
class SignalSpec:
    """How a recording becomes a model's inputs, and how its outputs become results.

    A model takes `(batch, channels, window)`, and with `spectrum` also `(batch, window // 2 + 1)`.
    One with the task rate_tracking takes that window's `motion_spectra` instead.
    What it returns depends on its task: see `tinyml_smolk.tasks`.
    """

    task: TaskName
    rate_hz: float
    window: int
    channels: tuple[str, ...] = ("PPG",)
    band_hz: tuple[float, float] | None = None  # causal Butterworth band-pass
    filter_order: int = 2
    normalisation: Normalisation = "zscore"  # for each channel: over a window, by `mean` and `std`, or over the past
    spectrum: bool = False  # the normalised window's periodogram is a second input
    smoothing: int = 0  # samples of a cubic Savitzky-Golay filter over a mask's probabilities; 0 is none
    classes: tuple[str, ...] = ()  # the name of each class, value or output channel
    # Probabilities. A mask has one (0.5 if empty), a multi-label model one for each class (0.5 if empty).
    # A classifier takes its likeliest class, unless it has two classes and one threshold, which applies to the second.
    thresholds: tuple[float, ...] = ()
    # For a pulse sensor: start-up samples, an arriving finger and jolts are kept from the filter and the window,
    # and a signal that cannot be a pulse is never clean.
    settling: bool = False
    # Where this is None the outputs meet the thresholds as they are, so a version 1 record's may be logits.
    returns: Returns | None = None
    output_length: int = 0  # positions along time in the output, where that is not one for each sample
    output_channels_last: bool = False  # the output is (time, channels), not (channels, time)
    # The input is (channels / interleave, time, interleave): 1 is channels first, and their number is channels last.
    interleave: int = 1
    # The input's shape, if it is no signal. The channels are then rows of its values, and the rate means nothing.
    tensor_shape: tuple[int, ...] = ()
    needs_heartbeat: bool = False  # for an ECG classifier: a window with no credible heartbeat gets no label
    # With fixed normalisation the model sees (x - mean) / std. Each holds one value, or one for each channel, for each
    # position in the window, or for each of the input's values in the model's own order. Empty is 0 and 1.
    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()
    # New samples from one result to the next. With 0, windows lie side by side, or a per-sample model sets its pace.
    hop: int = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, list):
                object.__setattr__(self, name, tuple(value))
        if self.task not in KINDS:
            raise InputError(f"The task {self.task!r} is unknown.", f"Use one of {tuple(KINDS)}.")
        for holds, fault, cure in self._rules():
            if not holds:
                raise InputError(fault, cure)

    def _rules(self) -> list[tuple[bool, str, str]]:
        band, smoothing, thresholds = self.band_hz, self.smoothing, self.kind.thresholds_taken(len(self.classes))
        return [
            (0 < self.rate_hz < math.inf, f"The rate is {self.rate_hz} Hz.", "Give a positive rate."),
            (
                isinstance(self.window, int) and self.window >= 2,
                f"The window is {self.window} samples.",
                "Give a whole number of at least 2.",
            ),
            (len(self.channels) > 0, "The model has no channel.", "Name at least one."),
            (
                isinstance(self.interleave, int) and self.interleave > 0 and len(self.channels) % self.interleave == 0,
                f"{len(self.channels)} channels cannot be interleaved by {self.interleave}.",
                "Use 1, or the number of channels.",
            ),
            (
                band is None or (len(band) == 2 and 0 < band[0] < band[1] < self.rate_hz / 2),
                f"The band {band} Hz does not suit a rate of {self.rate_hz:g} Hz.",
                "Give a low and a high edge between 0 and half the rate.",
            ),
            (self.filter_order in range(1, 9), f"The filter order is {self.filter_order}.", "Use 1 to 8."),
            (
                self.normalisation in get_args(Normalisation),
                f"The normalisation {self.normalisation!r} is unknown.",
                f"Use one of {', '.join(get_args(Normalisation))}.",
            ),
            *self._scaling_rules(),
            *self._hop_rules(),
            (isinstance(self.settling, bool), f"The settling is {self.settling!r}.", "Give true or false."),
            (
                not self.settling or (len(self.channels) == 1 and self.rate_hz >= LOWEST_PULSE_RATE_HZ),
                f"Settling is for one pulse channel at {LOWEST_PULSE_RATE_HZ} Hz or more.",
                "Leave settling off.",
            ),
            (
                not self.needs_heartbeat or self._shows_heartbeats(),
                "The heartbeat check is for classifiers of 8 s or more, at 50 Hz or more, whose band reaches 15 Hz.",
                "Leave it off.",
            ),
            (
                not self.kind.tracks_rate or self._has_motion_signal(),
                "A heart rate model takes a pulse and three axes, at 16 Hz in windows of 256, with a 0.5-7 Hz band.",
                "Leave out the options that describe the signal.",
            ),
            (
                not self.spectrum or len(self.channels) == 1,
                "A spectrum input needs a single channel.",
                "Name one channel.",
            ),
            (
                smoothing == 0
                or (self.kind.marks_artifacts and smoothing in range(5, int(self.output_length or self.window) + 1, 2)),
                f"Smoothing over {smoothing} samples is not possible here.",
                "Use 0, or for a mask an odd number from 5 up to its length.",
            ),
            (
                not self.kind.output_noun or len(self.classes) > 0,
                f"The {self.kind.model_noun} has no {self.kind.output_noun} names.",
                "Name each output.",
            ),
            (
                self.returns is None or (self.kind.has_labels and self.returns in get_args(Returns)),
                f"A {self.kind.model_noun} cannot return {self.returns}.",
                "Leave that out, or for classes and masks use probabilities, logits or log_probabilities.",
            ),
            (
                isinstance(self.output_length, int) and self.output_length >= 0,
                f"The output's length is {self.output_length}.",
                "Give a whole number, or 0 for one position at each sample.",
            ),
            (
                not (self.kind.per_sample and self.kind.exclusive) or len(self.classes) <= MAX_SAMPLE_CLASSES,
                f"The model has {len(self.classes)} classes for each sample, and a prediction is one byte.",
                f"Use at most {MAX_SAMPLE_CLASSES}.",
            ),
            (
                len(set(self.classes)) == len(self.classes),
                "Two classes share a name.",
                "Give each class a name of its own.",
            ),
            (
                len(self.thresholds) in (0, thresholds) and all(0 <= value <= 1 for value in self.thresholds),
                f"The thresholds {self.thresholds} do not suit this model.",
                f"Give none, or {thresholds} between 0 and 1." if thresholds else "Leave --threshold out.",
            ),
        ]

    def _scaling_rules(self) -> list[tuple[bool, str, str]]:
        values = len(self.channels) * self.window
        if self.tensor_shape:
            counts = {1, self.tensor_shape[-1], values}
        else:
            counts = {1} if self.spectrum else {1, len(self.channels), self.window, values}
        return [
            (
                (self.normalisation == "fixed") == bool(self.mean or self.std),
                "A mean and a standard deviation go with fixed normalisation, and it needs one of them.",
                "Give --mean or --std, and no other --normalisation.",
            ),
            *(
                (
                    len(constants) in {0, *counts},
                    f"--{name} has {len(constants)} values, which does not suit the model's input.",
                    f"Give {' or '.join(map(str, sorted(counts)))}.",
                )
                for name, constants in (("mean", self.mean), ("std", self.std))
            ),
            (all(self.std), "--std holds a zero, which nothing can be divided by.", "Give 1 for a constant value."),
        ]

    def _hop_rules(self) -> list[tuple[bool, str, str]]:
        is_count = isinstance(self.hop, int) and 0 <= self.hop <= _LONGEST_HOP
        longest = self.window - self.window // 4
        return [
            (is_count, f"The hop is {self.hop} samples.", f"Give a whole number from 1 to {_LONGEST_HOP:,}."),
            (
                not (is_count and self.kind.per_sample) or self.hop <= longest,
                f"A hop of {self.hop} samples would leave some without a result: a window's last ones lack context.",
                f"Give at most {longest}.",
            ),
        ]

    def _has_motion_signal(self) -> bool:
        is_plain = len(self.channels) == len(MOTION_CHANNELS) and self.interleave == 1 and not self.hop
        return is_plain and all(getattr(self, name) == value for name, value in MOTION_SIGNAL.items())

    def _shows_heartbeats(self) -> bool:
        wide_enough = self.rate_hz >= 50 and (self.band_hz is None or self.band_hz[-1] >= 15)
        return wide_enough and self.kind.has_classes and not self.kind.per_sample and self.window >= 8 * self.rate_hz

    @property
    def kind(self) -> TaskKind:
        """The plain facts about its task."""
        return KINDS[self.task]

    @property
    def seconds(self) -> float:
        return self.window / self.rate_hz

    def to_dict(self) -> dict[str, Any]:
        """Writes the oldest version that can hold the record, since a bundle's `model_hash` covers this text."""
        fields = dataclasses.fields(self)
        for version, last, tasks, normalisations in _EARLIER_FORMS:
            known = [field.name for field in fields].index(last) + 1
            rest_unused = all(getattr(self, field.name) == field.default for field in fields[known:])
            if rest_unused and self.task in tasks and self.normalisation in normalisations:
                return {"version": version, **{field.name: getattr(self, field.name) for field in fields[:known]}}
        return {"version": SPEC_VERSION, **dataclasses.asdict(self)}

    def to_json(self) -> str:
        return json.dumps(self.to_dict())

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "SignalSpec":
        try:
            fields = dict(stored)
            require_known_version("The signal record", fields.pop("version"), SPEC_VERSION)
            return cls(**fields)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise _damaged(error) from error

    @classmethod
    def from_json(cls, text: str) -> "SignalSpec":
        try:
            return cls.from_dict(json.loads(text))
        except ValueError as error:
            raise _damaged(error) from error


def require_known_version(what: str, found: int, newest: int) -> None:
    if found > newest:
        raise InputError(
            f"{what} has format version {found}, and this release reads up to {newest}.", "Upgrade tinyml-smolk."
        )


def _damaged(error: Exception) -> InputError:
    return InputError(f"The signal record is damaged ({first_line(error)}).", "Save or export the model again.")
