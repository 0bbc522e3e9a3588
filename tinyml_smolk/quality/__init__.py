"""The perturbation signal-quality index (pSQI) of Haidamous and Hoog Antink, and the means to assess it."""

from tinyml_smolk.quality.measures import Margin, monotonicity, separation_margin, snr_sweep
from tinyml_smolk.quality.perturbation import Search, Task, psqi
from tinyml_smolk.quality.scoring import QualityScores, score_recording
from tinyml_smolk.quality.tasks import model_task, r_peak_task

__all__ = [
    "Margin",
    "QualityScores",
    "Search",
    "Task",
    "model_task",
    "monotonicity",
    "psqi",
    "r_peak_task",
    "score_recording",
    "separation_margin",
    "snr_sweep",
]
