"""What `export` and `parity` report."""

import dataclasses
from typing import Any, Literal, NotRequired, TypedDict, cast

from exporters.assumptions import Assumption
from exporters.bundle import Bundle
from tinyml_smolk.results import ClassAgreement, Comparison, OnWindows


class FallbackStage(TypedDict):
    drift: float  # the output's RMS error on held-out calibration windows, as a share of its spread
    agreement: float | None
    estimated_cycles: int  # of a whole window, from the layers' sizes; this and the rest are the native engine's
    arena_bytes: int
    ram_bytes: int
    flash_bytes: int


class Fallback(TypedDict):
    """What was done about a large quantisation error, and what it cost."""

    clipped_layers: list[str]
    sixteen_bit_layers: list[str]
    float_layers: list[str]
    int16_macs: int
    float_macs: int
    before: FallbackStage
    after: FallbackStage


class HopState(TypedDict):
    """What a model with one result for a window keeps from one hop to the next."""

    sliding_layers: list[str]  # those with weights that compute only their new positions
    head_reason: str  # why the others run on the whole kept window
    macs: int  # multiply-adds for one hop
    operators: list[str]  # the builtin operators in step.tflite
    history_bytes: int
    history_layers: int  # so many of the engines' layers make the histories; the rest only give the result


class SourceFigures(TypedDict):
    """How the bundle compares with the user's own model. A released bundle's manifest has only `pytorch_error`."""

    source_runner: str | None  # what ran that model; None if nothing could
    source_error: float | None  # the largest difference of model.onnx from it
    pytorch_error: float | None  # the same figure, where it is a PyTorch module
    source_agreement: NotRequired[float | None]  # the share of an int8 file's labels that a new conversion keeps


class ExportSummary(Comparison, SourceFigures):
    bundle: str
    model: str
    model_hash: str
    precision: str
    signal: dict[str, Any]
    operators: list[str]
    macs: int
    source_macs: int
    model_bytes: int
    tflm_arena_bytes: int
    native_arena_bytes: int
    fits: dict[str, bool]
    stock_arena_bytes: int
    stock_fits: bool
    library: dict[str, Any] | None
    library_lacks: NotRequired[list[str]]
    streaming: dict[str, Any] | None
    hop_state: NotRequired[HopState | None]
    not_streaming: NotRequired[str | None]
    assumptions: NotRequired[list[Assumption]]
    calibration: dict[str, Any]
    input_range: NotRequired[list[float] | None]  # of the model's input over the calibration data
    fast: dict[str, Any] | None
    own_scales: NotRequired[bool]  # the file was int8 already, and its scales were kept
    rewrite_error: float | None
    mended: NotRequired[Fallback | None]
    int16_layers: NotRequired[list[str]]
    float_layers: NotRequired[list[str]]


class LayerError(TypedDict):
    name: str
    error: float


class ExpectedMatch(TypedDict):
    """One model against the user's own outputs. Errors are in probabilities or values; labels alone give none."""

    agreement: float | None
    agreement_by_class: dict[str, ClassAgreement]
    rms_error: float | None
    max_abs_error: float | None
    faults: list[str]


class AgainstExpected(ExpectedMatch):
    """The converted model's match, and beside it the float model's."""

    form: str  # what the outputs were read as
    float_model: ExpectedMatch
    cause: Literal["signal path", "conversion"] | None


class ParityResult(OnWindows, Comparison, SourceFigures):
    precision: str
    interpreter: str
    windows_unlike_original: NotRequired[int]  # whose bytes differ from those of the int8 .tflite that was exported
    output_drift: float
    drifting_layer: str | None
    layers: list[LayerError]
    outside_range: float | None  # the share of the input outside the calibrated range; None if none is known
    assumptions: list[Assumption]
    expected: NotRequired[AgainstExpected]
    failures: list[str]
    quality: NotRequired[dict[str, Any]]


def export_summary(bundle: Bundle) -> ExportSummary:
    manifest = bundle.manifest
    summary = {
        "bundle": str(bundle.path),
        "model": manifest.name,
        "model_hash": manifest.model_hash,
        "precision": manifest.precision,
        "signal": manifest.spec.to_dict(),
        "operators": list(manifest.operators),
        "macs": manifest.macs,
        "model_bytes": manifest.model_bytes,
        "tflm_arena_bytes": manifest.engines["tflm"].arena_bytes,
        "native_arena_bytes": manifest.engines["native"].arena_bytes,
        "fits": {engine: needs.fits for engine, needs in manifest.engines.items()},
        "stock_arena_bytes": manifest.footprint("tflm", "stock").arena_bytes,
        "stock_fits": manifest.footprint("tflm", "stock").fits,
        "library": dataclasses.asdict(manifest.library) if manifest.library else None,
        "streaming": dataclasses.asdict(manifest.streaming) if manifest.streaming else None,
        "source_runner": None,
        "source_error": None,
        **manifest.details,
    }
    return cast(ExportSummary, summary)
