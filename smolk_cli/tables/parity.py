"""How a converted model compares on this computer."""

from collections.abc import Mapping
from typing import Any

from device_bench.reports.wording import class_rows, comparison_rows
from exporters.assumptions import assumption_rows
from exporters.results import AgainstExpected, ExpectedMatch, ParityResult


def parity_rows(result: ParityResult) -> list[tuple[str, str]]:
    rows = [
        ("data", f"{result['windows']} windows of {result['data']}"),
        *source_rows(result),
        ("interpreter", result["interpreter"]),
        *comparison_rows(result),
        ("first layer over the limit", result["drifting_layer"] or "none"),
    ]
    if (differing := result.get("windows_unlike_original")) is not None:
        rows.append(("the exported int8 file", f"differs in {differing} windows" if differing else "the same bytes"))
    if "expected" in result:
        rows += _expected_rows(result["expected"])
    if "quality" in result:
        rows += quality_rows(result["quality"])
    return rows + assumption_rows(result["assumptions"])


def source_rows(figures: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Describes how a bundle compares with the user's own model, from a result or from a manifest's details."""
    if not figures.get("source_runner"):
        return [("the original", "NOT RUN, so model.onnx is unchecked")]
    rows = [("the original", f"run in {figures['source_runner']}; model.onnx is within {figures['source_error']:.2g}")]
    if (share := figures.get("source_agreement")) is not None:
        rows.append(("the int8 file's labels", f"{share:.1%} are kept"))
    return rows


def _expected_rows(result: AgainstExpected) -> list[tuple[str, str]]:
    outcome = f"they differ, because of the {result['cause']}" if result["cause"] else "they match"
    return [
        ("your outputs", f"read as {result['form']}; {outcome}"),
        ("converted model against them", _closeness(result)),
        *((f"their {label}", text) for label, text in class_rows(result)),
        ("float model against them", _closeness(result["float_model"])),
    ]


def _closeness(match: ExpectedMatch) -> str:
    parts = [] if match["agreement"] is None else [f"agreement {match['agreement']:.2%}"]
    if match["rms_error"] is not None:
        parts.append(f"RMS error {match['rms_error']:.2g}, largest {match['max_abs_error']:.2g}")
    return ", ".join(parts)


def quality_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    count, differing = result["windows"], result["disagreeing_windows"]
    rows = [("windows that disagree", f"{differing:,} of {count:,}")]
    if not differing:
        return rows
    others = "" if result["psqi_agreeing"] is None else f"; the others {result['psqi_agreeing']:.3f}"
    rows.append(("their mean pSQI", f"{result['psqi_disagreeing']:.3f}{others}"))
    share = f"{result['low_windows'] / count:.0%} of the windows hold {result['disagreement_in_low']:.0%}"
    rows.append(("lowest pSQI", f"{share} of the disagreement"))
    if result["spearman"] is not None:
        rows.append(("pSQI against agreement", f"Spearman {result['spearman']:+.2f} (p = {result['p_value']:.2g})"))
    return rows
