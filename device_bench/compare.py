"""One model in every precision, with and without --fast: what each costs in accuracy, time and memory."""

import contextlib
import dataclasses
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np

from device_bench.bench import DEFAULT_WINDOWS, bench, require_sound_options
from device_bench.boards.virtual.build import Compiler
from device_bench.results import CompareResult, CompareRow
from exporters.backends.tflite.interpreter import INTERPRETER
from exporters.bundle import Bundle, Precision
from exporters.checks.limits import decimation_factor, lost_classes
from exporters.results import export_summary
from exporters.running import BundleModel
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkError, SmolkWarning, first_line
from tinyml_smolk.models.formats import NEEDING_EXPORT, ONNX, model_format
from tinyml_smolk.models.onnx_model import OnnxModel, read_onnx, stored_spec
from tinyml_smolk.models.predictors import predict_windows
from tinyml_smolk.progress import note, stderr
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

__all__ = ["compare"]

ENGINE = "native"  # the one that the virtual board can build
_BOARD_WINDOWS = 3  # time hardly depends on the signal, and the board's outputs are checked against the desktop's
_ONE_IN = 3  # of this many windows, one is kept back for calibration
_FEWEST_TO_SPLIT, _ADVISED_TO_CALIBRATE = 12, 16


def compare(
    model: Any,
    data: str | Path | Windows,
    *,
    calibrate: str | Path | Windows | None = None,
    windows: int | None = None,
    report: str | Path | None = None,
    out: str | Path | None = None,
    compiler: Compiler = "clang",
    ram_kb: float | None = None,
    fallback: bool = True,
    spec: SignalSpec | None = None,
    rate_hz: float | None = None,
    data_rate_hz: float | None = None,
    column: str | None = None,
    labels: str | Path | None = None,
    invert: bool = False,
    filtered: bool | None = None,
    **signal: Any,
) -> CompareResult:
    """Export `model` in each precision, score each on up to `windows` of `data`, and time it on the virtual board.

    `spec`, `fallback` and `signal` are as for `export_model`. `rate_hz` is the model's if it does not know its own, and
    otherwise the recording's; `data_rate_hz` is always the recording's. Without `calibrate`, a model calibrates on
    synthetic signals if its checkpoint allows that, or else on windows of `data` that are not scored. `out` keeps the
    bundles.
    """
    from exporters.frontends.source import open_source

    require_sound_options(windows, report, (ram_kb,))
    signal = (dataclasses.asdict(spec) if spec else {}) | signal
    if rate_hz is not None and (spec or _knows_its_rate(model)):
        data_rate_hz = data_rate_hz or rate_hz
    elif rate_hz is not None:
        signal["rate_hz"] = rate_hz
    with _each_warning_once(), tempfile.TemporaryDirectory(prefix="smolk-compare-") as scratch:
        source = open_source(model, signal)
        reading = {"rate_hz": data_rate_hz, "column": column, "invert": invert}
        count, splits = windows or DEFAULT_WINDOWS, calibrate is None and not source.calibrates_on_synthetic
        limit = count + max(count // (_ONE_IN - 1), _ADVISED_TO_CALIBRATE) if splits else count
        scored = _load(data, source.spec, limit, reading | {"labels": labels, "filtered": filtered})
        calibration: Windows | None
        if splits:
            scored, calibration = _split(scored, count)
            how = f"{len(calibration)} other windows of {scored.name}"
        else:
            calibration, how = _own_calibration(calibrate, source.spec, scored, reading)
        scored = scored.spread(count)
        note(f"Scoring {len(scored)} windows, and calibrating on {how}.")
        options = {"calibrate": calibration, "ram_kb": ram_kb, "fallback": fallback, **signal}
        trials = _Trials(model, options, scored, Path(out or scratch), compiler)
        rows = trials.rows()
    if trials.spec is None:
        raise trials.errors[0]
    if out is None:
        rows = [cast(CompareRow, row | {"bundle": None}) for row in rows]
    result: CompareResult = {
        "model": source.name,
        "task": trials.spec.task,
        "data": scored.name,
        "synthetic": scored.synthetic,
        "windows": len(scored),
        "interpreter": INTERPRETER,
        "calibration": how,
        "engine": ENGINE,
        "estimated": True,
        "measure": _measure(trials.spec, rows),
        "rows": rows,
        "failures": [f"{row['name']}: {failure}" for row in rows for failure in row["failures"]],
    }
    if report is not None:
        from device_bench.reports.comparison import write_comparison

        write_comparison(Path(report), result)
        result["report"] = str(report)
    return result


def _knows_its_rate(model: Any) -> bool:
    if not isinstance(model, str | Path):
        return hasattr(model, "spec")
    found = model_format(model)
    if found is ONNX:
        return stored_spec(read_onnx(Path(model))) is not None
    return found not in NEEDING_EXPORT


@contextlib.contextmanager
def _each_warning_once() -> Iterator[None]:
    """Every export would give the same warnings."""
    seen: set[str] = set()
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_if_new(message: Warning | str, *where: Any, **more: Any) -> None:
            if str(message) not in seen:
                seen.add(str(message))
                stderr.quiet, quiet = False, stderr.quiet
                show(message, *where, **more)
                stderr.quiet = quiet

        warnings.showwarning = show_if_new
        yield


@contextlib.contextmanager
def _without_notes() -> Iterator[None]:
    stderr.quiet, before = True, stderr.quiet
    try:
        yield
    finally:
        stderr.quiet = before


def _load(data: str | Path | Windows, spec: SignalSpec, limit: int, reading: dict[str, Any]) -> Windows:
    if isinstance(data, Windows):
        return data.spread(limit)
    try:
        return load_windows(data, spec, limit=limit, **reading)
    except InputError as error:
        if "--rate" not in error.cure:
            raise
        # Here --rate may be taken for the model's, so the reader's advice would not help.
        raise InputError(error.cause, error.cure.replace("--rate", "--data-rate")) from error


def _split(data: Windows, count: int) -> tuple[Windows, Windows]:
    """At most `count` windows to score, and those to calibrate on."""
    if len(data) < _FEWEST_TO_SPLIT:
        raise InputError(
            f"{data.name} has {len(data)} windows, too few to keep some back for calibration.",
            f"Give at least {_FEWEST_TO_SPLIT}, or --calibrate with other signals.",
        )
    # Drawn, since every third window could be always the same class.
    order = np.random.default_rng(0).permutation(len(data))
    kept_back = max(len(data) // _ONE_IN, len(data) - count)
    return data.take(np.sort(order[kept_back:])), data.take(np.sort(order[:kept_back]))


def _own_calibration(
    calibrate: str | Path | Windows | None, spec: SignalSpec, scored: Windows, reading: dict[str, Any]
) -> tuple[Windows | None, str]:
    from exporters.quantise.calibration import MAX_WINDOWS

    if calibrate is None:
        return None, "synthetic signals of their own seed"
    is_recording = isinstance(calibrate, str | Path) and Path(calibrate).is_file() and Path(calibrate).suffix != ".npy"
    found = _load(calibrate, spec, MAX_WINDOWS, reading if is_recording else {"invert": reading["invert"]})
    known = {window.tobytes() for window in found.signals}
    how = f"{len(found)} windows of {found.name}"
    if shared := sum(window.tobytes() in known for window in scored.signals):
        message = (
            f"{shared} of the {len(scored)} scored windows are calibration data too, which flatters int8 and --fast."
        )
        warnings.warn(message, SmolkWarning, stacklevel=3)
        how += f", which include {shared} of the scored ones"
    return found, how


@dataclass
class _Trials:
    model: Any
    export_options: dict[str, Any]
    scored: Windows
    folder: Path
    compiler: Compiler
    spec: SignalSpec | None = None  # as the exports settled it; None until one has succeeded
    # ONNX Runtime's outputs, by the checksum of model.onnx: a file that is already int8 has two readings.
    references: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    errors: list[Exception] = dataclasses.field(default_factory=list)
    no_gain: dict[str, Any] | None = None  # why --fast leaves the model as it is

    def rows(self) -> list[CompareRow]:
        rows = []
        for precision in get_args(Precision):
            plain = self._row(precision, None)
            rows += [plain, self._row(precision, plain)]
        return cast(list[CompareRow], rows)

    def _row(self, precision: Precision, plain: dict[str, Any] | None) -> dict[str, Any]:
        """With `plain`, the same precision's row, this is the one for --fast."""
        from exporters.export import export_model

        fast = plain is not None
        found: dict[str, Any] = {}
        name = precision + (" --fast" if fast else "")
        row = {"name": name, "precision": precision, "fast": fast, "status": "ok", "note": None, "failures": []}
        try:
            if not (fast and self.no_gain):
                note(f"Trying {name}")
                with _without_notes():
                    path = self.folder / name.replace(" --", "-")
                    bundle = export_model(self.model, path, precision, fast, **self.export_options)
                    found = dict(export_summary(bundle))
                    # What --fast chooses does not depend on the precision, so one refusal answers for all.
                    self.no_gain = found["fast"] if fast and decimation_factor(bundle.manifest) == 1 else self.no_gain
                    if not (fast and self.no_gain):
                        self._measure(bundle, found, row)
        except Exception as error:  # whatever stops one row, the others are still worth having
            self.errors.append(error)
            fault = str(error) if isinstance(error, SmolkError) else f"{type(error).__name__}: {first_line(error)}."
            row |= {"status": "failed", "failures": [fault]}
        if plain is not None and self.no_gain:
            same = {"name": name, "fast": True, "decimation": self.no_gain, "same_as": precision}
            return plain | same | {"note": f"--fast changes nothing: {self.no_gain['reason']}.", "failures": []}
        return found | {"decimation": found.get("fast"), "same_as": None} | row

    def _measure(self, bundle: Bundle, found: dict[str, Any], row: dict[str, Any]) -> None:
        manifest, data = bundle.manifest, self.scored
        self.spec = manifest.spec
        if (key := manifest.checksums["model.onnx"]) not in self.references:
            self.references[key] = predict_windows(OnnxModel(bundle.onnx_path), data.signals)
        outputs = predict_windows(BundleModel(bundle), data.signals)
        comparison = task_of(self.spec).compare(outputs, self.references[key], data.labels, self.spec)
        scores = {"windows": len(data), **comparison}
        found |= scores
        needs = manifest.engines[ENGINE]
        if not needs.fits:
            sizes = f"{needs.ram_bytes / 1024:,.0f} KB of RAM and {needs.flash_bytes / 1024:,.0f} KB of flash"
            row |= {"status": "does not fit", "note": f"It needs about {sizes}."}
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SmolkWarning)  # they would measure agreement on a few windows
            timed = bench(bundle, data, port="virtual", compiler=self.compiler, windows=_BOARD_WINDOWS)
        found |= {**timed, **scores, "board_windows": timed["windows"]}
        # What a precision costs is the table's subject and no failure, and the few timed windows cannot show it.
        failures = [fault for fault in timed["failures"] if not fault.startswith(tuple(lost_classes(timed, manifest)))]
        row |= {"status": "failed" if failures else "ok", "failures": failures}
        if lost := next(lost_classes(comparison, manifest), None):
            row["note"] = lost
        elif wider := _wider_layers(found):
            row["note"] = f"To cut its error, {wider}."


def _wider_layers(summary: dict[str, Any]) -> str:
    widened = {
        "16 bits": (summary.get("mended") or {}).get("sixteen_bit_layers"),
        "float": summary.get("float_layers"),
    }
    return " and ".join(f"{len(names)} layers run in {width}" for width, names in widened.items() if names)


def _measure(spec: SignalSpec, rows: list[CompareRow]) -> str:
    """The key that best stands for accuracy: the task's score if there are labels, else closeness to ONNX Runtime."""
    if any(row.get(task_of(spec).headline) is not None for row in rows):
        return task_of(spec).headline
    return "agreement" if spec.kind.has_labels else "rms_error"
