"""Names a model's unnamed channel, and tells what was stated or stored from what was guessed."""

import json
from collections.abc import Collection
from typing import Any

import onnx

from exporters.assumptions import METADATA_KEY, Assumption, Subject, assume, stated
from tinyml_smolk.hardware.sensors import PRESUMED_PPG, UNNAMED, WIDE_BAND_HZ
from tinyml_smolk.models.onnx_model import stored_spec
from tinyml_smolk.spec import SignalSpec

Assumptions = dict[Subject, Assumption]

_PULSE_BAND_HZ = 10  # a filter that passes nothing faster leaves a pulse, and little of an ECG
# The keywords that state each subject.
_STATED_BY: dict[Subject, set[str]] = {
    "normalisation": {"normalisation", "mean", "std"},
    "task": {"task"},
    "time_axis": {"time_axis", "tensor"},
    "channels": {"channels"},
}
# What releases that recorded no assumptions wrote when they knew no better.
_EARLIER_DEFAULTS: dict[Subject, Any] = {"normalisation": "zscore", "channels": ["PPG"]}


def guess_channels(spec: SignalSpec) -> Assumption:
    """Gives names for the channels of a model that has none, from what else its signal record says."""
    if len(spec.channels) > 1:
        reason = "they have no names, so a recording's columns are taken in order"
        return assume("channels", list(spec.channels), "default", reason)
    if spec.settling:
        return assume("channels", ["PPG"], "evidence", "settling is for a pulse")
    if spec.needs_heartbeat:
        return assume("channels", ["ECG"], "evidence", "the heartbeat check is for an ECG")
    if spec.rate_hz < WIDE_BAND_HZ[0] or (spec.band_hz and spec.band_hz[1] <= _PULSE_BAND_HZ):
        return assume("channels", [PRESUMED_PPG], "default", "the channel has no name, and is slow enough for a pulse")
    return assume("channels", [UNNAMED], "default", "nothing says what signal the model takes")


def with_origins(found: Assumptions, spec: SignalSpec, given: Collection[str], model: onnx.ModelProto) -> Assumptions:
    """Completes what was `found` with what the user's keywords stated, and what the model's own record holds."""
    values: dict[Subject, Any] = {
        "normalisation": spec.normalisation,
        "task": spec.task,
        "time_axis": found["time_axis"]["value"],
        "channels": list(spec.channels),
    }
    if spec.tensor_shape:
        del values["channels"]
    earlier, assumptions = _earlier_guesses(model), {}
    for subject, value in values.items():
        if not _STATED_BY[subject].isdisjoint(given):
            assumptions[subject] = stated(subject, value)
        elif subject in earlier and earlier[subject]["value"] == value:
            assumptions[subject] = earlier[subject]
        else:
            assumptions[subject] = found[subject] | {"value": value} if subject in found else _from_file(subject, value)
    return assumptions


def _from_file(subject: Subject, value: Any) -> Assumption:
    return assume(subject, value, "file", "the model's signal record says so")


def _earlier_guesses(model: onnx.ModelProto) -> Assumptions:
    """Reads what the export that wrote this file had assumed. What was stated then is now the file's word."""
    if stored_spec(model) is None:
        return {}
    text = next((entry.value for entry in model.metadata_props if entry.key == METADATA_KEY), "")
    try:
        return {
            each["subject"]: assume(each["subject"], each["value"], each["basis"], str(each["reason"]))
            if each["basis"] in ("evidence", "default")
            else _from_file(each["subject"], each["value"])
            for each in json.loads(text)
        }
    except (ValueError, KeyError, TypeError):
        reason = "the file's record holds the usual choice, and does not say whether that was a guess"
        return {subject: assume(subject, value, "default", reason) for subject, value in _EARLIER_DEFAULTS.items()}
