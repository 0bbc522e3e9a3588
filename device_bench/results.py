"""The keys of what the board commands report."""

from typing import Any, Literal, NotRequired, TypedDict

from exporters.assumptions import Assumption
from exporters.results import ExportSummary, ParityResult
from tinyml_smolk.results import Comparison, OnWindows


class _OnBoard(TypedDict):
    board: str
    board_lacks: list[str]
    engine: str
    static_ram_bytes: int


class LayerTime(TypedDict):
    name: str
    count: int
    cycles: int
    ms: float


class SpeedAndMemory(_OnBoard):
    kernels: str
    estimated: bool
    clock_hz: int
    instruction_cache: bool
    macs: int
    cycles: int
    wait_cycles: int
    normalisation_cycles: int
    spectrum_cycles: int
    decision_cycles: int
    pipeline_cycles: int
    latency_ms: float
    latency_min_ms: float
    latency_max_ms: float
    pipeline_latency_ms: float
    real_time_factor: float
    ram_bytes: int
    arena_bytes: int
    stack_bytes: int
    heap_bytes: int
    firmware_ram_bytes: int
    flash_bytes: int
    layers: list[LayerTime]


class StreamedBench(Comparison):
    seconds: float
    model_cycles_per_second: int
    bit_exact: bool


class Estimate(TypedDict):
    """What the virtual Nano gives for a model that a real board has run."""

    engine: str
    cycles: int  # with flash wait states, as a real board counts them
    latency_ms: float
    error: float | None  # as a share of the measured cycles; negative where the estimate is too low


class HopTime(TypedDict):
    """What the model takes for one more result in a running stream. All are None without `--hop`."""

    hop: int | None
    hop_cycles: int | None
    hop_wait_cycles: int | None
    hop_latency_ms: float | None


class BenchResult(OnWindows, Comparison, SpeedAndMemory, HopTime):
    model_hash: str
    precision: str
    compiler: str | None
    interpreter: str  # what computed the desktop's outputs
    estimate: Estimate | None  # only beside a real board's figures
    bit_exact: bool
    max_abs_error_desktop: float
    streaming: StreamedBench | None
    assumptions: list[Assumption]
    outside_range: float | None
    failures: list[str]
    report: NotRequired[str]


class StreamedWindow(TypedDict):
    start: float
    end: float
    readable: bool
    labels: list[str]
    values: dict[str, float]  # probabilities, or values in the model's units


class _Trial(TypedDict):
    name: str
    precision: str
    fast: bool
    status: Literal["ok", "does not fit", "failed"]
    note: str | None
    failures: list[str]
    same_as: str | None  # where --fast changes nothing, the row whose figures these are
    decimation: dict[str, Any] | None  # what `export` gives as `fast`


class CompareRow(_Trial, total=False):
    """It has all of `export`'s keys if it was exported, and all of `bench`'s if it ran. These are the main ones."""

    bundle: str | None
    fits: dict[str, bool]
    agreement: float | None
    rms_error: float
    board_windows: int
    cycles: int
    latency_ms: float
    ram_bytes: int
    firmware_ram_bytes: int
    flash_bytes: int


class CompareResult(OnWindows):
    interpreter: str
    task: str
    calibration: str
    engine: str
    estimated: bool
    measure: str  # the key of the rows that stands for accuracy in the plot
    rows: list[CompareRow]
    failures: list[str]
    report: NotRequired[str]


class StreamResult(_OnBoard):
    model: str
    task: str
    estimated: bool
    sensor: str
    source: str
    reconnects: int
    out: str | None
    rate_hz: int
    seconds: float
    samples: int
    samples_lost: int
    samples_judged: int
    artifact_fraction: float | None
    clean_fraction: float | None
    no_signal_fraction: float | None
    label_fractions: dict[str, float]
    mean_values: dict[str, float]
    results: list[StreamedWindow]
    rms_error: float | None
    outside_range: float | None
    windows: int
    first_verdict_s: float | None
    max_verdict_delay_s: float | None
    agreement: float | None
    heart_rate_bpm: float | None
    first_heart_rate_s: float | None
    heart_rate: list[list[float]]
    cycles_per_second: int | None
    wait_cycles_per_second: int | None


class DemoResult(BenchResult):
    export: ExportSummary
    parity: ParityResult
    stream: StreamResult


class FlashResult(_OnBoard):
    fqbn: str
    ble: bool
    kernels: str
    port: str
    model: str
    model_hash: str
    sensor: str
    sensor_state: str
    flash_bytes: int
    arena_bytes: int
    instruction_cache: bool
