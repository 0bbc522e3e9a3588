"""A classifier's scores."""

from collections.abc import Mapping
from typing import Any

_MOST_CLASS_ROWS = 12
_SCORE_NAMES = {
    "f1": "macro F1",
    "macro_auc": "macro AUC",
    "sensitivity": "macro sensitivity",
    "specificity": "macro specificity",
    "precision": "macro precision",
    "accuracy": "accuracy",
    "hamming_loss": "Hamming loss",
}


def classification_rows(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """What `evaluate_classifier` or `train_classifier` returned, as labelled lines."""
    rows = [("trained", f"{result['steps']:,} steps, {result['recipe']} recipe")] if "steps" in result else []
    rows += [("written to", str(result["out"]))] if "out" in result else []
    which = "" if result["split"] == "all" else f" of the {result['split']} split"
    kind = "synthetic " if result["synthetic"] else ""
    rows.append(("scored on", f"{result['windows']:,} {kind}windows from {result['records']:,} records{which}"))
    rows += [("skipped", f"{len(result['skipped']):,} bad records")] if result["skipped"] else []
    if result["windows"] == result["records"]:
        rows += _score_rows(result)
    else:
        rows += [("per window", ""), *_score_rows(result, "  ")]
        rows += [
            ("per record", "from the mean of its windows' probabilities"),
            *_score_rows(result["per_record"], "  "),
        ]
    rows += [("intervals", "95%, by bootstrap over records or patients")] if "intervals" in result else []
    for key, spread in result.get("cross_validation", {}).get("summary", {}).items():
        if spread:
            text = f"{spread['mean']:.3f}, deviation {spread['deviation']:.3f}"
            rows.append((f"{len(result['cross_validation']['folds'])}-fold {_SCORE_NAMES[key]}", text))
    return rows


def _score_rows(scores: Mapping[str, Any], indent: str = "") -> list[tuple[str, str]]:
    intervals, by_class = scores.get("intervals", {}), scores["by_class"]
    rows = [(name, _shown(scores[key], intervals.get(key))) for key, name in _SCORE_NAMES.items() if key in scores]
    names = list(scores["support"])
    if len(names) > _MOST_CLASS_ROWS:
        names = sorted(names, key=lambda name: -scores["support"][name])[:_MOST_CLASS_ROWS]
    for name in names:
        parts = [f"AUC {_shown(scores['auc'][name], intervals.get('auc', {}).get(name))}"]
        parts += [f"{'F1' if key == 'f1' else key} {_shown(values[name])}" for key, values in by_class.items()]
        rows.append((f"{name} ({scores['support'][name]:,})", ", ".join(parts)))
    if len(names) < len(scores["support"]):
        rows.append(("rarer classes", f"{len(scores['support']) - len(names)} more; --json lists all"))
    return [(indent + label, text) for label, text in rows]


def _shown(value: float | None, interval: list[float] | None = None) -> str:
    if value is None:
        return "undefined"
    return f"{value:.3f}" + (f" ({interval[0]:.3f}-{interval[1]:.3f})" if interval else "")
