"""The keys of the results that are dicts. The commands print the same keys with `--json`."""

from pathlib import Path
from typing import Any, NotRequired, TypedDict

Spans = list[list[float]]  # starts and ends, in seconds
ByClass = dict[str, float | None]


class MaskScores(TypedDict):
    dice: float
    sensitivity: float
    specificity: float
    dice_all_artifact: float


class ClassScores(TypedDict):
    f1: float | None
    sensitivity: float | None
    specificity: float | None
    precision: float | None
    auc: ByClass
    macro_auc: float | None
    accuracy: NotRequired[float | None]
    hamming_loss: NotRequired[float | None]
    by_class: dict[str, ByClass]
    support: dict[str, int]
    confusion: NotRequired[list[list[int]]]
    intervals: NotRequired[dict[str, Any]]  # the same keys, each with a low and a high end


class ValueScores(TypedDict):
    """Against labels, in the model's units. Each of the first three is the mean of the values' own."""

    mae: float
    rmse: float
    correlation: float | None
    by_value: dict[str, ByClass]  # those three, `bias`, and `mae_of_mean`: what always giving the labels' mean scores


class RateScores(TypedDict):
    coverage: float  # the share of the true rates at which the model gave one
    mae: float | None  # in bpm; this and the next are of the rates given
    within_5_bpm: float | None


class SampleClassScores(TypedDict):
    dice: float
    accuracy: float
    dice_by_class: ByClass


class ErrorOfValue(TypedDict):
    rms_error: float
    max_abs_error: float
    spread: float  # what the error is set against: the reference's standard deviation, or a share of its size


class ClassAgreement(TypedDict):
    """The counts are of windows, or of positions along time."""

    dice: float
    reference: int  # how often the reference gives the class
    given: int  # how often the model does
    both: int
    excused: int  # differences that are near ties, in the window or two with most of them


class _ScoresBesideReference(TypedDict, total=False):
    dice: float
    dice_reference: float
    dice_all_artifact: float
    sensitivity: float
    sensitivity_reference: float
    specificity: float
    specificity_reference: float
    f1: float | None
    f1_reference: float | None
    auc: ByClass
    auc_reference: ByClass
    accuracy: float
    accuracy_reference: float
    dice_by_class: ByClass
    dice_by_class_reference: ByClass
    mae: float
    mae_reference: float
    rmse: float
    rmse_reference: float
    correlation: float | None
    correlation_reference: float | None
    by_value: dict[str, ByClass]
    by_value_reference: dict[str, ByClass]


class Comparison(_ScoresBesideReference):
    """Against ONNX Runtime. The scores are there if the data has labels."""

    max_abs_error: float
    rms_error: float  # in the units of the model's own output
    agreement: float | None  # None where there are no labels to give
    errors: NotRequired[dict[str, ErrorOfValue]]  # there, for each named value or output channel
    agreement_by_class: NotRequired[dict[str, ClassAgreement]]  # where there are labels to give
    one_class: NotRequired[bool]  # the reference gives the same label throughout


class OnData(TypedDict):
    model: str
    data: str
    synthetic: bool


class OnWindows(OnData):
    windows: int


class ValueEvaluation(OnWindows, ValueScores):
    pass


class SampleClassEvaluation(OnWindows, SampleClassScores):
    pass


class NoisyScores(MaskScores):
    level: float


class SegmenterEvaluation(OnWindows, MaskScores):
    recordings: int
    windows_trained_on: int
    smoothing: int
    noise: NotRequired[list[NoisyScores]]


class SetScores(ClassScores):
    windows: int
    records: int
    per_record: ClassScores


class ClassifierEvaluation(OnData, SetScores):
    split: str
    records_trained_on: int
    skipped: Any


class RateEvaluation(OnWindows, RateScores):
    recordings: int
    recordings_trained_on: int
    by_recording: dict[str, RateScores]


Evaluation = SegmenterEvaluation | ClassifierEvaluation | ValueEvaluation | SampleClassEvaluation | RateEvaluation


class _Training(TypedDict):
    recipe: str
    steps: int
    seed: int
    loss: float


class BeforeAndAfter(TypedDict):
    seconds: float  # of labelled signal
    before: MaskScores
    after: MaskScores


class SegmenterTraining(OnWindows, _Training):
    out: Path
    size: str
    parameters: int
    recordings: list[str]
    pulses: list[str]
    training_scores: MaskScores
    start: NotRequired[str]
    starting_scores: NotRequired[MaskScores]
    held_out: NotRequired[BeforeAndAfter | None]  # None where no labels were kept apart
    on_synthetic: NotRequired[BeforeAndAfter]


class MotionTraining(OnData, _Training):
    out: Path
    parameters: int
    recordings: list[str]
    training_scores: RateScores
    start: NotRequired[str]
    starting_scores: NotRequired[RateScores]


class ClassifierTraining(OnData, SetScores, _Training):
    out: str
    architecture: str
    training_windows: int
    thresholds: list[float]
    skipped: Any
    split: str
    cross_validation: NotRequired[dict[str, Any]]


class PruneResult(OnWindows):
    out: Path
    method: str
    ratios: NotRequired[list[float]]
    distance: NotRequired[str]
    labelled: bool
    fast: bool
    before: dict[str, Any]
    after: dict[str, Any]
    removed: float
    dice_drop: float
    agreement: float


class ExplainResult(TypedDict):
    model: str
    signal: str
    page: Path
    figures: list[Path]


class _OnRecording(TypedDict):
    rate_hz: float
    seconds: float


class _RunOnRecording(_OnRecording):
    outside_range: float | None  # the share of the input outside a bundle's calibrated range; None if none is known


class SegmentResult(_RunOnRecording):
    model: str
    column: str
    artifact_fraction: float
    clean_fraction: float
    no_signal_fraction: float
    segments: Spans
    no_signal: Spans
    gaps: Spans
    heart_rate: list[list[float]]
    beats: list[float]
    hints: list[str]  # the likely causes, if most is flagged or the heart rate is unlikely


class WindowResult(TypedDict):
    start: float
    end: float
    labels: NotRequired[list[str]]
    probabilities: NotRequired[dict[str, float]]
    readable: NotRequired[bool]
    unsure: NotRequired[bool]
    values: NotRequired[dict[str, float]]


class ClassifyResult(_RunOnRecording):
    model: str
    channels: list[str]
    labels: list[str]
    probabilities: dict[str, float]
    readable: bool
    unsure: bool
    windows: list[WindowResult]


class LabelledSpan(TypedDict):
    start: float
    end: float
    label: str


class PredictResult(_RunOnRecording):
    model: str
    task: str
    channels: list[str]
    names: list[str]  # of the classes, values or output channels
    summary: dict[str, dict[str, float]]  # for each name its mean, median, min and max, and any label's `fraction`
    unsure: NotRequired[bool]  # for a classifier, of the recording as a whole
    windows: NotRequired[list[WindowResult]]  # for a task that labels whole windows
    times: NotRequired[list[float]]  # for the others, with one of the next two
    probabilities: NotRequired[dict[str, list[float]]]
    values: NotRequired[dict[str, list[float]]]
    segments: NotRequired[list[LabelledSpan]]
    heart_rate: NotRequired[list[list[float]]]  # for a heart rate model: each second with a rate, and that rate
    coverage: NotRequired[float]  # the share of the seconds that have one, from the first span's end on


class QualityResult(_OnRecording):
    task: str
    metric: str
    global_snr_db: float
    local_snr_db: float
    population: int
    iterations: int
    seed: int
    column: str
    unscored_seconds: float
    gaps: Spans
    mean: float
    minimum: float
    windows: list[dict[str, float]]
