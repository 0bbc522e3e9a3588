"""`smolk inspect`, which takes a model as well as a recording."""

import contextlib
import functools
from pathlib import Path
from typing import TYPE_CHECKING

from exporters.bundle import is_bundle
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.formats import model_format
from tinyml_smolk.recordings.inspecting import Inspection, inspect_recording

if TYPE_CHECKING:
    from exporters.model_inspection import ModelInspection


def inspect(
    recording: str | Path,
    *,
    rate_hz: float | None = None,
    column: str | int | None = None,
    invert: bool = False,
    plot: str | Path | None = None,
) -> "Inspection | ModelInspection":
    """Say what was understood of a recording, or of a model. `plot` names a picture of the recording to write.

    For a model, that is its inputs, outputs, operators and size, what an export would assume, and the command to run.
    A file that cannot be read to the end is described as far as it was understood, with the refusal under `error`.
    """
    found = model_format(recording)
    as_recording = functools.partial(
        inspect_recording, recording, rate_hz=rate_hz, column=column, invert=invert, plot=plot
    )
    if not is_bundle(Path(recording)) and not (found and found.is_model):
        return as_recording()
    if found and found.cure:  # no command reads this format, and a recording may merely resemble it
        with contextlib.suppress(InputError):
            if "error" not in (result := as_recording()):
                return result
    if column is not None or invert or plot is not None:
        raise InputError(
            f"{recording} is a model, and --column, --invert and --plot describe a recording.", "Leave them out."
        )
    from exporters.model_inspection import inspect_model

    return inspect_model(recording, rate_hz)
