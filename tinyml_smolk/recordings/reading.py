"""Reads a path into a Recording."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.hardware.sensors import motion_axis, sensor_named
from tinyml_smolk.recordings.clocks import clock
from tinyml_smolk.recordings.clocks.placing import place_rows, require_sane_rate
from tinyml_smolk.recordings.columns import channels as choice
from tinyml_smolk.recordings.columns.contents import choose_lively, require_decimal
from tinyml_smolk.recordings.formats import opening
from tinyml_smolk.recordings.recording import Recording
from tinyml_smolk.recordings.source import PREVIEW_ROWS, Column, Source


@dataclass(frozen=True)
class LabelColumn:
    values: np.ndarray  # for each sample a number, or a place in `vocabulary` if there is one; NaN if empty
    vocabulary: Sequence[str]


@dataclass
class Findings:
    """Holds what has been understood of a file. It is filled in step by step, so a refusal leaves the earlier steps."""

    source: Source | None = None
    signals: list[Column] = field(default_factory=list)
    clocks: list[clock.Candidate] = field(default_factory=list)
    rate_from: str = ""


def read_recording(
    path: str | Path,
    *,
    rate_hz: float | None = None,
    column: str | int | None = None,
    channels: Sequence[str] | None = None,
    invert: bool = False,
) -> Recording:
    """Read a recording in any supported format.

    `rate_hz` and `column` (a name, or a number from 1) settle what the file leaves open. `channels` names the
    signals wanted, as `spec.channels` does; for several, `column` may list theirs with commas between.
    """
    return read_labelled(path, rate_hz, column, channels, invert, label_column=None)[0]


def open_recording(
    recording: str | Path | Recording,
    channels: Sequence[str],
    rate_hz: float | None,
    column: str | None,
    invert: bool,
    out: str | Path | None,
) -> Recording:
    """Return a command's recording, read and announced if it is a path. The command's output may not replace it."""
    if not isinstance(recording, Recording):
        with opening.reading(Path(recording)):
            if out is not None and Path(out).exists() and Path(out).samefile(opening.locate(Path(recording))[0]):
                raise InputError(f"--out {out} is the recording itself.", "Give another file name.")
        recording = read_recording(recording, rate_hz=rate_hz, column=column, channels=channels, invert=invert)
        recording.announce()
    if len(recording.samples) != len(channels):
        raise InputError(
            f"{recording.name} has {len(recording.samples)} channels, and {len(channels)} are needed.",
            "Read it with `channels=model.spec.channels`.",
        )
    return recording


def read_labelled(
    path: str | Path,
    rate_hz: float | None,
    column: str | int | None,
    channels: Sequence[str] | None,
    invert: bool,
    label_column: str | None,
    value_columns: Sequence[str] = (),
    findings: Findings | None = None,
) -> tuple[Recording, LabelColumn | None]:
    """Read a recording with its labels.

    They are the words of `label_column`, or else the numbers of `value_columns`, with a row for each of those.
    """
    label_names = [label_column] if label_column else value_columns
    if rate_hz is not None:
        require_sane_rate(rate_hz, "--rate is")
    findings = findings or Findings()
    with opening.opened(Path(path)) as (file, source):
        findings.source = source
        labels = [choice.named_column(file, source.columns, name, "--labels") for name in label_names]
        others = [other for other in source.columns if all(other is not label for label in labels)]
        chosen = _choose(file, source, others, column, channels)
        findings.signals = list(chosen.values())
        taken = {signal.number for signal in findings.signals}
        alongside = [other for other in others if other.rows == findings.signals[0].rows]
        clocks = [other for other in clock.candidate_columns(alongside) if other.number not in taken]
        wanted = [replace(signal, kind="number") for signal in findings.signals]
        wanted += [replace(label, kind="text" if label_column else "number") for label in labels]
        arrays = source.load(wanted + clocks)
    if len({(len(values), each.rate_hz) for values, each in zip(arrays, wanted, strict=False)}) > 1:
        raise InputError(f"Columns {choice.listed(wanted)} of {file} differ in length or rate.", "Resample them alike.")
    _warn_if_interleaved(file, wanted[0], arrays[0])
    arrays, rate_hz, findings.rate_from = place_rows(file, source, arrays, wanted, clocks, rate_hz, findings.clocks)
    arrays, labelled = arrays[: len(chosen)], arrays[len(chosen) :]
    label_values = (
        LabelColumn(labelled[0] if label_column else np.stack(labelled), source.vocabulary) if labels else None
    )
    recording = _assemble(file, source, chosen, arrays, channels, rate_hz, invert)
    which = f"column{'s' if len(chosen) > 1 else ''} {choice.listed(list(chosen.values()))}"
    summary = f"{file.name}: {which}, {rate_hz:g} Hz from {findings.rate_from}, {recording.seconds:,.1f} s."
    notes = (summary, *source.notes, *_gap_notes(recording))
    return replace(recording, notes=notes, rate_from=findings.rate_from), label_values


def _choose(
    path: Path, source: Source, columns: Sequence[Column], column: str | int | None, channels: Sequence[str] | None
) -> dict[str, Column]:
    """Choose the column for each channel's name."""
    if source.sensor and column is None and channels and (len(channels) > 1 or motion_axis(channels[0])):
        column = ",".join(sensor_named(source.sensor).match(channels) or channels)
    if channels is not None and len(channels) > 1:
        if column is None:
            return choice.choose_several(path, columns, channels)
        names = str(column).split(",")
        if len(names) != len(channels):
            raise InputError(
                f"The model takes {len(channels)} channels, and --column names {len(names)}.",
                f"List a column for each of {', '.join(channels)}, or leave --column out.",
            )
        return {channel: _named_signal(path, columns, name) for channel, name in zip(channels, names, strict=True)}
    if column is not None or source.sensor:
        found = _named_signal(path, columns, "raw" if column is None else column)
    else:
        found = choose_lively(path, source, columns, channels[0] if channels else None)
    return {found.name or f"column {found.number}": found}


def _named_signal(path: Path, columns: Sequence[Column], name: str | int) -> Column:
    found = choice.named_column(path, columns, name)
    require_decimal(path, found)
    if found.kind in ("stamp", "text"):
        signals = choice.listed(choice.signal_columns(columns))
        raise InputError(f"Column {found} of {path} does not hold numbers.", f"Give --column one of: {signals}.")
    if any(found is time for time in clock.candidate_columns(columns)[:1]):
        warnings.warn(f"Column {found} of {path} looks like time, not a signal.", SmolkWarning, stacklevel=2)
    return found


def _warn_if_interleaved(path: Path, column: Column, values: np.ndarray) -> None:
    """Warn of a long-format table, where a row is more like the one a few rows on than like the next."""
    values = values[:PREVIEW_ROWS][np.isfinite(values[:PREVIEW_ROWS])]
    if len(values) < 100:
        return
    next_row, *later = (np.abs(values[lag:] - values[:-lag]).mean() for lag in range(1, 5))
    if next_row > 3 * min(later):
        warnings.warn(
            f"Column {column} of {path} alternates every {np.argmin(later) + 2} rows. Unless that is mains hum, "
            "it mixes several signals: give each a column of its own.",
            SmolkWarning,
            stacklevel=2,
        )


def _assemble(
    path: Path,
    source: Source,
    chosen: dict[str, Column],
    arrays: list[np.ndarray],
    channels: Sequence[str] | None,
    rate_hz: float,
    invert: bool,
) -> Recording:
    signals, units = {}, {}
    for (name, column), values in zip(chosen.items(), arrays, strict=True):
        if not np.isfinite(values).any():
            raise InputError(f"Column {column} of {path} holds no values.", "Choose another with --column.")
        scale = choice.millivolts_per_unit(column)
        signals[name], units[name] = values * scale if scale else values, "mV" if scale else column.unit
        if scale not in (None, 1):
            source.notes.append(f"Converted column {column} to mV.")
    names = list(channels if channels is not None and len(channels) > 1 else chosen)
    by_key = {choice.channel_key(name): name for name in chosen}
    for name in (name for name in names if name not in chosen):
        first, second = choice.DERIVED_LEADS[choice.channel_key(name)]
        signals[name] = first * signals[by_key["i"]] + second * signals[by_key["ii"]]
        units[name] = units[by_key["i"]]
        source.notes.append(f"Derived lead {name} from leads I and II.")
    samples = np.stack([signals[name] for name in names])
    samples[np.isinf(samples)] = np.nan
    sensor = sensor_named(source.sensor)
    if source.no_finger is not None:
        sensor = replace(sensor, lowest=source.no_finger)
    sources = [(chosen[name].name if name in chosen else name).lower() for name in names]
    points_down = np.isin(sources, ("raw", "red")) & (sensor.polarity < 0)
    has_range = points_down.any() and "raw" in sources
    out_of_range = sensor.out_of_range(samples[sources.index("raw")]) if has_range else None
    if points_down.any():
        source.notes.append(
            f"Inverted, since a {sensor.title}'s pulses point down." + (" --invert undoes that." if invert else "")
        )
    # Beside a pulse, motion keeps its sign.
    is_motion = np.array([bool(motion_axis(name)) for name in names])
    inverted = invert & (~is_motion | is_motion.all())
    np.negative(samples, out=samples, where=(points_down != inverted)[:, None])
    return Recording(path.name, samples, rate_hz, tuple(names), tuple(units[name] for name in names), (), out_of_range)


def _gap_notes(recording: Recording) -> list[str]:
    gaps = recording.gaps()
    if not len(gaps):
        return []
    first = ", ".join(f"{start:.2f}-{end:.2f} s" for start, end in gaps[:5]) + (", ..." if len(gaps) > 5 else "")
    return [
        f"{len(gaps):,} gap{'s' if len(gaps) > 1 else ''}, {np.diff(gaps).sum():,.2f} s in all, kept in place: {first}"
    ]
