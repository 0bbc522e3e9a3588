"""A heart rate in motion. The model weighs each rate in one window, and signal/rate_tracker.py follows it over time."""

import numpy as np

from tinyml_smolk.signal.rate_tracker import rates_at
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks.values import Regression


class HeartRate(Regression):
    """Outputs are the evidence for each of the tracker's rates. Labels are `(windows, 1)`, in bpm."""

    subject = "the heart rate"

    def arranged(self, outputs: np.ndarray, spec: SignalSpec) -> np.ndarray:
        """Gives each window's likeliest rate on its own, with no tracker and so with no doubt."""
        evidence = outputs.reshape(len(outputs), -1)
        return rates_at(evidence, evidence.argmax(1))[:, None, None]

    def compared(self, outputs: np.ndarray, spec: SignalSpec) -> dict[str, np.ndarray]:
        """Gives the evidence itself, since the least error moves a window without a pulse to quite another rate."""
        return {"evidence": outputs.astype(float).ravel()}
