"""Completes an export's assumptions once its data and its sensor are known, and warns of those that can do harm."""

import dataclasses
import warnings

from exporters.assumptions import Assumption
from exporters.backends.firmware.sensing import sensor_assumption, warn_of_slow_sensor
from exporters.bundle import Library
from exporters.frontends.source import Source, with_found_normalisation
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.progress import note

_EVIDENCE_WINDOWS = 64
_EFFECTS = {
    "zscore": "Each window is assumed to be z-scored",
    "minmax": "Each window is assumed to be scaled to 0..1",
    "none": "Windows are assumed to go in as they are",
}


def with_all_assumptions(source: Source, data: Windows | None, library: Library, sensor_stated: bool) -> Source:
    """Weighs the scaling again on the user's own windows, and adds the sensor."""
    if data is not None and not data.synthetic:
        source = with_found_normalisation(source, data.spread(_EVIDENCE_WINDOWS).signals)
    sensor = sensor_assumption(source.spec, library, sensor_stated, source.assumptions.get("channels"))
    return dataclasses.replace(source, assumptions=source.assumptions | {"sensor": sensor})


def announce(source: Source, library: Library) -> None:
    """Says what was guessed about the scaling, and warns of each guess that can make every result wrong."""
    scaling, task = source.assumptions["normalisation"], source.assumptions["task"]
    if scaling["basis"] == "default":
        warnings.warn(_scaling_warning(scaling), SmolkWarning, stacklevel=3)
    elif scaling["basis"] == "evidence" and not source.spec.tensor_shape:
        reason = scaling["reason"]
        note(f"Taking the normalisation to be {scaling['value']}, since {reason}; --normalisation sets another.")
    if task["basis"] == "default" and not source.task_guessed:  # a new guess has had its warning
        message = f"The task {task['value']} is an earlier export's guess: {task['reason']}. --task settles it."
        warnings.warn(message, SmolkWarning, stacklevel=3)
    warn_of_slow_sensor(source.spec, library)


def _scaling_warning(scaling: Assumption) -> str:
    effect = _EFFECTS.get(scaling["value"], "The scaling is assumed")
    others = " or ".join(name for name in _EFFECTS if name != scaling["value"])
    return (
        f"{effect}, since {scaling['reason']}. If it was trained otherwise, its RESULTS WILL BE WRONG: give --mean "
        f"and --std for constants, or --normalisation {others}. --normalisation {scaling['value']} confirms the guess."
    )
