"""Finds all the flags that an export lacks, so that one message can ask for them."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from exporters.frontends.source import Fields, Source
from exporters.quantise.calibration import calibration_windows
from tinyml_smolk.errors import InputError, MissingFlagError
from tinyml_smolk.progress import stderr


class _Flag(NamedTuple):
    keyword: str
    placeholder: str  # stands for the value in a command that is shown
    stand_in: Any = None  # lets reading go on, where the error offers none


# Most strides divide this window, and most filters suit this rate.
FLAGS = {
    "--rate": _Flag("rate_hz", "HZ", 1000.0),
    "--window": _Flag("window", "SAMPLES", 1024),
    "--time-axis": _Flag("time_axis", "AXIS"),
    "--output": _Flag("output", "NAME"),
    "--task": _Flag("task", "TASK", "regression"),
    "--calibrate": _Flag("calibrate", "WINDOWS.npy"),
}


@dataclass
class Survey:
    """What came of reading a model with a stand-in for each flag that it lacks."""

    missing: dict[str, InputError] = field(default_factory=dict)  # by flag
    source: Source | None = None
    refusal: InputError | None = None  # why there is no source; a stand-in may be to blame

    def as_error(self) -> InputError:
        if len(self.missing) == 1:
            return next(iter(self.missing.values()))
        *others, last = self.missing
        reasons = (f"({number}) {error}" for number, error in enumerate(self.missing.values(), 1))
        return InputError(f"The export needs {', '.join(others)} and {last}.", " ".join(reasons))


def survey(read: Callable[[Fields], Source], given: Fields, has_data: bool, needs_data: bool) -> Survey:
    """Calls `read` until it lacks nothing. `needs_data` says that the precision calls for calibration."""
    found = Survey()
    with _silenced():
        while found.source is None and found.refusal is None:
            try:
                found.source = read(given)
            except InputError as error:
                if isinstance(error, MissingFlagError) and error.flag not in found.missing:
                    found.missing[error.flag], flag = error, FLAGS[error.flag]
                    given = given | {flag.keyword: flag.stand_in if error.stand_in is None else error.stand_in}
                else:
                    found.refusal = error
        if found.source and not has_data:
            try:
                calibration_windows(found.source, None, needs_data, {})
            except InputError as error:
                found.missing["--calibrate"] = error
    return found


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """What is noted of a model under stand-ins may not be true of it."""
    was_quiet, stderr.quiet = stderr.quiet, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        stderr.quiet = was_quiet
