"""Chooses the columns that hold a model's channels, and converts voltages to millivolts."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.hardware.sensors import PRESUMED_PPG, UNNAMED, motion_axis, names_pulse, names_voltage
from tinyml_smolk.recordings.clocks.clock import is_bookkeeping
from tinyml_smolk.recordings.source import Column

LEADS = ("i", "ii", "iii", "avr", "avl", "avf", "v1", "v2", "v3", "v4", "v5", "v6")
# Einthoven's and Goldberger's relations: the weights of leads I and II in each other limb lead.
DERIVED_LEADS = {"iii": (-1.0, 1.0), "avr": (-0.5, -0.5), "avl": (1.0, -0.5), "avf": (-0.5, 1.0)}

# Within a kind of signal, an earlier pattern wins over a later one.
_SIGNAL_WORDS = {
    "PPG": (r"(ppg|bvp|pleth\w*|photopleth\w*)\d*", r"(ir|infrared|green)\d*", r"red\d*"),
    "ECG": (r"(ecg|ekg)\d*", r"(ml)?ii", r"(ml)?i"),
}
_OTHER_WAVEFORMS = r"(resp\w*|abp|art|cvp|pcg|scg|bcg)\d*"
_GENERIC_WORDS = r"signal|raw|wave(form)?"
_NOT_A_SIGNAL = re.compile(
    r"labels?|mask|art[ei]facts?|annotations?|class|quality|sqi|status|flags?|markers?|events?"
    r"|ambient|accuracy|rssi|spo2|bpm|temp|temp[eé]rat\w+|acc(el\w*)?[xyz]?|gyro\w*|eda|gsr|battery|subject|participant|session"
)
_CONTAINER = re.compile(r"\b(subject|participant|session|event)s?\.", re.I)  # a JSON key that only holds others
# Beside another word, as in ppg_hr, these name something worked out from a signal.
_DERIVED = {"hr", "rate", "ibi", "rr", "snr", "peak", "peaks", "valid", "confidence"}
# The second micro sign is how a DOS code page's reads as Western text.
_MILLIVOLTS = {"v": 1e3, "volt": 1e3, "volts": 1e3, "mv": 1.0, "uv": 1e-3, "\xe6v": 1e-3, "nv": 1e-6}
_MILLIVOLTS |= {"millivolts": 1.0, "millivolt": 1.0, "microvolts": 1e-3, "microvolt": 1e-3}


class SeveralSignalsError(InputError):
    columns: Sequence[Column] = ()


def millivolts_per_unit(column: Column) -> float | None:
    # A lead called V is not a unit, nor is the JSON key v.
    units = column.possible_units[: None if len(column.words) > 1 and not column.name.endswith(".v") else -1]
    return next((_MILLIVOLTS[unit] for unit in units if unit in _MILLIVOLTS), None)


def channel_key(name: str) -> str:
    """Reduce a channel's name to a key that is the same for "aVR" and "Lead AVR (mV)", or "aX" and "acc_x"."""
    if axis := motion_axis(name):
        return axis
    words = Column(0, name.casefold()).words
    unitless = words[:1] + [word for word in words[1:] if word not in _MILLIVOLTS]
    kept = [word for word in unitless if word not in ("lead", "ecg", "ekg")]
    key = "".join(kept or words).removeprefix("lead")
    return {"mli": "i", "mlii": "ii", "mliii": "iii", "di": "i", "dii": "ii", "diii": "iii"}.get(key, key)


def listed(columns: Sequence[Column]) -> str:
    return ", ".join(map(str, columns[:30])) + (", ..." if len(columns) > 30 else "")


def named_column(path: Path, columns: Sequence[Column], wanted: str | int, option: str = "--column") -> Column:
    """Find the column that a user means by a name in any case, or by a number from 1."""
    text = str(wanted).strip()
    for matches in (
        [column for column in columns if column.name == text],
        [column for column in columns if text.casefold() in map(str.casefold, column.names)],
        [column for column in columns if str(column.number) == text],
        [column for column in columns if channel_key(text) in map(channel_key, column.names)],
        [column for column in columns if column.name.casefold().endswith("." + text.casefold())],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"Several columns of {path} are called {text!r}.", f"Give {option} a number: {listed(matches)}."
            )
    raise InputError(f"{path} has no column {text!r}.", f"Give {option} one of: {listed(columns)}.")


def signal_columns(columns: Sequence[Column]) -> list[Column]:
    """List the columns that could be a signal."""
    numeric = [column for column in columns if column.kind == "number" or (column.kind == "empty" and column.name)]
    if len(columns) == 1 and not columns[0].role:
        return numeric
    return [column for column in numeric if not is_bookkeeping(column) and not _is_other_measure(column)]


def _is_other_measure(column: Column) -> bool:
    words = Column(0, _CONTAINER.sub("", column.name), alias=column.alias).words
    return any(map(_NOT_A_SIGNAL.fullmatch, words)) or (len(words) > 1 and not _DERIVED.isdisjoint(words))


def choose_single(path: Path, columns: Sequence[Column], channel: str | None) -> Column:
    """Choose the one column that is the model's channel, or without a model any pulse or heart signal."""
    if channel in (PRESUMED_PPG, UNNAMED):
        return _choose_for_unnamed(path, columns, asks=channel == UNNAMED)
    found = _best_match(path, columns, channel)
    kind = _kind(channel)
    for other, (pattern, *_) in _SIGNAL_WORDS.items():
        if kind in _SIGNAL_WORDS and other != kind and _with_word([found], pattern):
            warnings.warn(f"Column {found} of {path} looks like {other}, not {kind}.", SmolkWarning, stacklevel=2)
    return found


def _choose_for_unnamed(path: Path, columns: Sequence[Column], asks: bool) -> Column:
    """Choose a column for a model that does not name its channel.

    A pulse comes first, but is never chosen silently beside a waveform of another kind.
    """
    found = _best_match(path, columns, "PPG")
    others = [column for column in signal_columns(columns) if column.kind == "number" and column is not found]
    rivals = list(filter(_is_other_waveform, others))
    cause = f"The model does not name its channel, and {path} has several that could be it."
    if rivals and asks:
        plausible = sorted([found, *rivals], key=lambda column: column.number)
        error = SeveralSignalsError(
            cause, f"Choose with --column: {listed(plausible)}. Exporting with --channels names it for good."
        )
        error.columns = plausible
        raise error
    if asks:
        rivals = [column for column in others if not any(map(names_pulse, column.names))]
    if rivals:
        message = f"{cause} Column {found} is taken, and not {listed(rivals)}; --column chooses another."
        warnings.warn(message, SmolkWarning, stacklevel=3)
    return found


def _is_other_waveform(column: Column) -> bool:
    return any(map(names_voltage, column.names)) or bool(_with_word([column], _OTHER_WAVEFORMS))


def _kind(channel: str | None) -> str | None:
    key = channel_key(channel or "")
    return "ECG" if key in (*LEADS, "ecg", "ekg") else "PPG" if key == "ppg" else channel


def names_a_signal(column: Column) -> bool:
    return any(_with_word([column], pattern) for patterns in _SIGNAL_WORDS.values() for pattern in patterns)


def best_matches(columns: Sequence[Column], channel: str | None) -> list[Column]:
    """Return the columns whose names fit the channel best, or else all that could be a signal."""
    channel = "PPG" if channel in (PRESUMED_PPG, UNNAMED) else channel
    candidates = signal_columns(columns)
    key, kind = channel_key(channel or ""), _kind(channel)
    patterns = _SIGNAL_WORDS.get(kind, ()) if kind else _SIGNAL_WORDS["PPG"] + _SIGNAL_WORDS["ECG"]
    filled = [column for column in candidates if column.kind == "number"]
    tiers = [[c for c in columns if key and c.kind == "number" and key in map(channel_key, c.names)]]
    tiers += [_with_word(candidates, pattern) for pattern in (*patterns, _GENERIC_WORDS)]
    return next((tier for tier in tiers if tier), filled)


def _best_match(path: Path, columns: Sequence[Column], channel: str | None) -> Column:
    matches = best_matches(columns, channel)
    if not matches:
        raise InputError(f"{path} has no column that looks like a signal.", f"Choose with --column: {listed(columns)}.")
    if len(matches) > 1:
        cause = f"{path} has several columns that could be the signal."
        filled = [column for column in signal_columns(columns) if column.kind == "number"]
        error = SeveralSignalsError(cause, f"Choose with --column: {listed(filled)}.")
        error.columns = matches
        raise error
    return matches[0]


def _with_word(columns: Sequence[Column], pattern: str) -> list[Column]:
    return [column for column in columns if any(re.fullmatch(pattern, word) for word in column.words)]


def choose_several(path: Path, columns: Sequence[Column], channels: Sequence[str]) -> dict[str, Column]:
    """Choose a column for each channel, by name. Limb leads that follow from I and II may be left out."""
    candidates = signal_columns(columns)
    keys = {channel_key(channel): channel for channel in channels}
    found = [column for column in columns if column.kind == "number" and channel_key(column.name) in keys]
    chosen = {keys[channel_key(column.name)]: column for column in found}
    if len(chosen) < len(found):
        raise InputError(
            f"{path} has a channel twice: {listed(found)}.", "List the columns in order with --column A,B,..."
        )
    if any(map(motion_axis, channels)):
        chosen |= _by_other_names(path, columns, chosen, channels)
    if not chosen and len(candidates) == len(channels):
        message = f"{path} does not name its channels; they are taken in the order {', '.join(channels)}."
        warnings.warn(message, SmolkWarning, stacklevel=2)
        return dict(zip(channels, candidates, strict=True))
    derivable = DERIVED_LEADS if {"i", "ii"} <= set(map(channel_key, chosen)) else {}
    absent = [channel for key, channel in keys.items() if channel not in chosen and key not in derivable]
    if absent:
        raise InputError(
            f"{path} lacks the channels {', '.join(absent)}; its columns are {listed(candidates)}.",
            "Use a model for these channels, or list the columns in the model's order with --column A,B,...",
        )
    return chosen


def _by_other_names(
    path: Path, columns: Sequence[Column], chosen: dict[str, Column], channels: Sequence[str]
) -> dict[str, Column]:
    """Find a motion model's channels that go by other names: a pulse as Pleth or IR, and accelerations as x, y, z."""
    free = [column for column in columns if column.kind == "number" and all(column is not c for c in chosen.values())]
    pulses = [column for column in free if any(map(names_pulse, column.names))]
    found = {}
    for channel in (channel for channel in channels if channel not in chosen):
        bare = [column for column in free if motion_axis(f"a{column.name}") == channel_key(channel)]
        if len(bare) == 1:
            found[channel] = bare[0]
        elif channel_key(channel) == "ppg" and pulses:
            found[channel] = _best_match(path, pulses, channel)
    return found
