"""Models, signal preparation, data, training and analysis for PPG and ECG."""

from tinyml_smolk.errors import SmolkError
from tinyml_smolk.moved import keep_old_paths
from tinyml_smolk.spec import SignalSpec

__all__ = ["SignalSpec", "SmolkError"]

keep_old_paths()
