"""What `eval` gives for values, signals, and a class for each sample."""

from collections.abc import Mapping
from typing import Any

_SHOWN_NAMES = 12


def window_score_rows(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = [("windows", f"{result['windows']:,}{' synthetic' if result['synthetic'] else ''}")]
    if "by_value" in result:
        named = [(name, _value_scores(scores)) for name, scores in result["by_value"].items()]
    else:
        rows += [("mean DICE", f"{result['dice']:.3f}"), ("accuracy", f"{result['accuracy']:.3f}")]
        named = [(name, f"DICE {_share(dice)}") for name, dice in result["dice_by_class"].items()]
    more = [("", f"and {len(named) - _SHOWN_NAMES:,} more; --json lists all")] if len(named) > _SHOWN_NAMES else []
    return rows + named[:_SHOWN_NAMES] + more


def _value_scores(scores: Mapping[str, Any]) -> str:
    errors = "MAE {mae:.4g} (always giving the mean: {mae_of_mean:.4g}), RMSE {rmse:.4g}, bias {bias:+.3g}"
    return f"{errors.format(**scores)}, correlation {_share(scores['correlation'])}"


def _share(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.3f}"
