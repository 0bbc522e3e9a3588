"""Sets how far a converted model's results may be from the float model's, in `parity` and `bench` alike."""

import warnings
from collections.abc import Iterator

from exporters.bundle import Manifest
from exporters.checks.quantisation_error import ERROR_LIMITS, MIN_AGREEMENT
from tinyml_smolk.datasets.synthetic.random_values import RANDOM
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.results import Comparison
from tinyml_smolk.tasks.agreement import MIN_CLASS_DICE, class_faults

_MIN_FAST_AGREEMENT = 0.95
_MAX_FAST_VALUE_ERROR = 0.1  # twice what --fast allows itself on the calibration data


def decimation_factor(manifest: Manifest) -> int:
    return (manifest.details["fast"] or {"factor": 1})["factor"]


def value_limit(manifest: Manifest) -> float:
    """Gives the largest RMS error of a value, as a share of its spread."""
    return max(ERROR_LIMITS[manifest.precision], _MAX_FAST_VALUE_ERROR if decimation_factor(manifest) > 1 else 0)


def _usual_agreement(manifest: Manifest) -> float:
    return _MIN_FAST_AGREEMENT if decimation_factor(manifest) > 1 else MIN_AGREEMENT


def least_agreement(manifest: Manifest, windows: int, stated: float | None) -> float:
    """Gives the share of all labels that must be equal. By default a classifier may differ on one window."""
    if stated is not None:
        return stated
    if manifest.spec.kind.per_sample or windows == 1:
        return _usual_agreement(manifest)
    return min(_usual_agreement(manifest), 1 - 1.001 / windows)


def least_class_dice(manifest: Manifest, stated_agreement: float | None = None) -> float:
    """Gives the DICE that each class must reach. A looser limit on agreement loosens it in proportion."""
    agreement = _usual_agreement(manifest) if stated_agreement is None else stated_agreement
    loosening = max(1.0, (1 - agreement) / (1 - MIN_AGREEMENT))
    return round(1 - loosening * (1 - MIN_CLASS_DICE), 6)


def lost_classes(comparison: Comparison, manifest: Manifest, stated_agreement: float | None = None) -> Iterator[str]:
    """Describes each class that the converted model does not keep."""
    return class_faults(comparison.get("agreement_by_class", {}), least_class_dice(manifest, stated_agreement))


def warn_of_one_class(comparison: Comparison, data_name: str) -> None:
    if comparison.get("one_class") and data_name != RANDOM:
        warnings.warn(
            f"The float model gives only one class on {data_name}, so a model that always says it would pass too. "
            "Check on data that holds each class; if this does, check how the input is scaled.",
            SmolkWarning,
            stacklevel=3,
        )
