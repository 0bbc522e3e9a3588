"""Explains how a recording is read, and why, for `smolk inspect`."""

import warnings
from pathlib import Path

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings.columns.channels import SeveralSignalsError, signal_columns
from tinyml_smolk.recordings.formats import opening
from tinyml_smolk.recordings.reading import Findings, read_labelled
from tinyml_smolk.recordings.recording import Recording
from tinyml_smolk.recordings.results import InspectedClock, InspectedColumn, Inspection

__all__ = ["Inspection", "inspect_recording"]

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def inspect_recording(
    recording: str | Path,
    *,
    rate_hz: float | None = None,
    column: str | int | None = None,
    invert: bool = False,
    plot: str | Path | None = None,
) -> Inspection:
    """Read a recording as every command does, and say what was understood. `plot` names a picture to write.

    A file that opens but cannot be read to the end, say for want of a rate, is described as far as it was understood,
    with the refusal under `error`.
    """
    path = Path(recording)
    if plot is not None:
        _require_picture_name(path, Path(plot))
    with warnings.catch_warnings(record=True, action="always") as caught:
        findings, read, error = _read(path, rate_hz, column, invert)
        if isinstance(error, SeveralSignalsError):
            first = error.columns[0]
            caught.clear()
            warnings.warn(f"{error} Column {first} is shown.", SmolkWarning, stacklevel=2)
            findings, read, error = _read(path, rate_hz, first.number, invert)
    assert findings.source
    clocks: list[InspectedClock] = [
        {"column": str(c.column), "chosen": c.chosen, "score": c.score, "rate_hz": c.rate_hz, "reasons": c.explained()}
        for c in findings.clocks
    ]
    result: Inspection = {
        "file": str(path),
        "format": findings.source.format,
        "columns": _columns(findings),
        "column": read.channels[0] if read else None,
        "clock": next((clock["column"] for clock in clocks if clock["chosen"]), None),
        "clocks": clocks,
        "rate_hz": read.rate_hz if read else None,
        "rate_from": findings.rate_from or None,
        "samples": read.samples.shape[1] if read else None,
        "seconds": read.seconds if read else None,
        "gaps": read.gaps().round(4).tolist() if read else [],
        "notes": list(findings.source.notes),
        "warnings": [str(warning.message) for warning in caught if warning.category is SmolkWarning],
        "plot": str(plot) if plot and read else None,
    }
    if error:
        result["error"] = str(error)
    if plot and read:
        from tinyml_smolk.recordings.inspection_plot import write_plot

        write_plot(Path(plot), read, result)
    return result


def _require_picture_name(path: Path, plot: Path) -> None:
    if plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"--plot {plot} is not a picture's name.", f"End it in {', '.join(_PLOT_SUFFIXES)}.")
    with opening.reading(path):
        if plot.exists() and plot.samefile(opening.locate(path)[0]):
            raise InputError(f"--plot {plot} is the recording itself.", "Give another file name.")


def _read(
    path: Path, rate_hz: float | None, column: str | int | None, invert: bool
) -> tuple[Findings, Recording | None, InputError | None]:
    findings = Findings()
    try:
        return findings, read_labelled(path, rate_hz, column, None, invert, None, findings=findings)[0], None
    except InputError as error:
        if findings.source is None:
            raise
        return findings, None, error


def _columns(findings: Findings) -> list[InspectedColumn]:
    assert findings.source
    roles = {column.number: "possible signal" for column in signal_columns(findings.source.columns)}
    roles |= {each.column.number: "clock" for each in findings.clocks if each.chosen}
    roles |= {column.number: "signal" for column in findings.signals}
    return [
        {
            "number": column.number,
            "name": ", ".join(column.names),
            "kind": column.kind,
            "unit": column.unit,
            "role": roles.get(column.number, "other"),
        }
        for column in findings.source.columns
    ]
