"""Tells when a classifier's label is `unsure`: it is a close call, or rests on little of the recording."""

import numpy as np

from tinyml_smolk.spec import SignalSpec

# The likeliest class must lead the next by this much. On CinC 2017's validation split, af-smolk is right in under
# half of the records with a smaller lead.
LEAST_LEAD = 0.15
# A recording's label is unsure unless more than this share of its time lies in readable windows.
LEAST_READABLE_SHARE = 0.5
CLOSE_CALL = "too close to call"


def close_calls(probabilities: np.ndarray, spec: SignalSpec) -> np.ndarray:
    """Return for each row of `(count, classes)` whether a small change would give it other labels."""
    if spec.kind.exclusive and not spec.thresholds:
        ordered = np.sort(probabilities, axis=1)
        return ordered[:, -1] - ordered[:, :-1].max(1, initial=0) < LEAST_LEAD
    decided = probabilities[:, 1:] if spec.kind.exclusive else probabilities
    thresholds = np.array(spec.thresholds or (0.5,))
    # Measured as a share of the way from the threshold to certainty, which at 0.5 is the lead over the other class.
    room = np.where(decided > thresholds, 1 - thresholds, thresholds)
    return (np.abs(decided - thresholds) < LEAST_LEAD * room).any(1)


def reason_for_doubt(probabilities: np.ndarray, spans: np.ndarray, seconds: float, spec: SignalSpec) -> str:
    """Return why a recording's label is unsure, or "" if it is not. The rows are those of its readable windows."""
    starts, ends = spans.T
    covered = float(np.sum(ends - np.maximum(starts, np.r_[0, ends][:-1])))
    if round(covered / seconds, 3) <= LEAST_READABLE_SHARE:
        return f"only {covered:,.0f} of {seconds:,.0f} s are readable"
    return CLOSE_CALL if close_calls(probabilities.mean(0, keepdims=True), spec)[0] else ""
