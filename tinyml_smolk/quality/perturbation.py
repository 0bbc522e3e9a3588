"""The index: the worst value of a metric that a faint, band-limited noise can bring about."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from scipy import fft, signal

from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import track

FILTER_ORDER = 6
BASELINE_HZ = 0.5  # what lies below is wander, and does not count as signal power
EDGE_HZ = 0.1  # the noise band keeps this far from zero and from half the rate
MIN_SAMPLES = 32

_WINDOWS_A_BATCH = 16
# A process takes seconds to start, so it needs this many windows to pay for itself.
_WINDOWS_A_WORKER = 256


@dataclass(frozen=True)
class Task:
    """An algorithm, and the metric that its outputs are scored by."""

    algorithm: Callable[[np.ndarray], Any]  # one window to its output; if `batched`, a stack to a sequence of them
    metric: Callable[[Any, Any], float]  # (output, reference), higher is better
    rate_hz: float
    batched: bool = False

    def run(self, windows: np.ndarray) -> Sequence[Any]:
        return self.algorithm(windows) if self.batched else [self.algorithm(window) for window in windows]


@dataclass(frozen=True)
class Search:
    """How strong the noise may be and how long CMA-ES looks for its worst band. The defaults are the paper's."""

    global_snr_db: float = 25.0
    local_snr_db: float = 10.0
    population: int = 5
    iterations: int = 2
    seed: int = 0

    def __post_init__(self) -> None:
        if not (abs(self.global_snr_db) <= 200 and abs(self.local_snr_db) <= 200):
            raise InputError(f"The SNRs are {self.global_snr_db} and {self.local_snr_db} dB.", "Use -200 to 200.")
        if self.population < 3 or self.iterations < 1 or self.seed < 0:
            raise InputError(f"{self} cannot run.", "Use a population of 3 or more, an iteration, and a seed from 0.")


def psqi(
    windows: np.ndarray, task: Task, search: Search | None = None, *, workers: int | None = 1, batch: bool = True
) -> np.ndarray:
    """The index of each window of `(count, time)` or `(count, channels, time)`; NaN for a flat or broken one.

    A window's value depends only on its samples and `search`, not on its place, `workers` or `batch`.
    `workers` are processes, so the task must pickle; None chooses by the amount of work.
    `batch=False` makes and runs one candidate at a time.
    """
    windows, search = np.asarray(windows), search or Search()
    if windows.ndim not in (2, 3) or windows.shape[-1] < MIN_SAMPLES or not task.rate_hz > 4 * BASELINE_HZ:
        raise InputError(
            f"Windows shaped {windows.shape} at {task.rate_hz:g} Hz cannot be scored.",
            f"Give (count, time) or (count, channels, time), with {MIN_SAMPLES} samples or more, above 2 Hz.",
        )
    if workers is None:
        workers = max(1, min(joblib.cpu_count(), len(windows) // _WINDOWS_A_WORKER))
    size = _WINDOWS_A_BATCH if batch else 1
    starts = range(0, len(windows), size)
    # Copies, since another process cannot open windows that are mapped from a nameless file.
    jobs = (joblib.delayed(_score)(np.array(windows[start : start + size]), task, search, batch) for start in starts)
    scores = joblib.Parallel(workers, return_as="generator")(jobs)
    return np.concatenate([np.zeros(0), *track(scores, "Scoring windows", len(starts))])


def band_gain(frequencies: np.ndarray, bands: np.ndarray, rate_hz: float) -> np.ndarray:
    """The gain `(bands, frequencies)` of a Butterworth band-pass run forwards and backwards.

    In closed form, so that all candidates are filtered by one transform, with no filter to design for each.
    """
    warped = np.tan(np.pi * np.clip(frequencies / rate_hz, 1e-9, 0.5 - 1e-9))
    low, high = np.tan(np.pi * bands.T[..., None] / rate_hz)
    return 1 / (1 + ((warped**2 - low * high) / (warped * (high - low))) ** (2 * FILTER_ORDER))


class Perturber:
    """One window, its one draw of white noise, and the search for that noise's worst band."""

    def __init__(self, window: np.ndarray, useful: np.ndarray, rate_hz: float, search: Search) -> None:
        with warnings.catch_warnings(action="ignore"):
            import cma

        # Seeding by content keeps a window's score the same wherever it stands in a set.
        random = np.random.default_rng([search.seed, int.from_bytes(hashlib.sha256(window.tobytes()).digest())])
        self._window, self._rate_hz = window, rate_hz
        self._spectrum = fft.rfft(random.standard_normal(window.shape))
        self._noise_norm = np.linalg.norm(useful, axis=-1, keepdims=True) * 10 ** (-search.global_snr_db / 20)
        self._noise_limit = np.abs(useful) * 10 ** (-search.local_snr_db / 20)
        widest = rate_hz / 2 - 2 * EDGE_HZ
        options = {
            "bounds": [EDGE_HZ, widest],
            "popsize": search.population,
            "seed": np.nan,  # any other value would reseed NumPy's global generator
            "randn": lambda *shape: random.standard_normal(shape),
            "verbose": -9,
            "signals_filename": "",
        }
        self.strategy = cma.CMAEvolutionStrategy([EDGE_HZ, widest], rate_hz / 6, options)

    def perturbed(self, candidates: Sequence[np.ndarray]) -> np.ndarray:
        """The window under the noise of each (low edge, width)."""
        bands = np.minimum(np.cumsum(candidates, axis=1), self._rate_hz / 2 - EDGE_HZ)
        length = self._window.shape[-1]
        gain = band_gain(fft.rfftfreq(length, 1 / self._rate_hz), bands, self._rate_hz)
        noise = fft.irfft(self._spectrum * (gain[:, None] if self._window.ndim == 2 else gain), length)
        noise *= self._noise_norm / np.linalg.norm(noise, axis=-1, keepdims=True)
        return self._window + np.clip(noise, -self._noise_limit, self._noise_limit)


def without_baseline(windows: np.ndarray, rate_hz: float) -> np.ndarray:
    return signal.sosfiltfilt(signal.butter(FILTER_ORDER, BASELINE_HZ, "highpass", fs=rate_hz, output="sos"), windows)


def _score(windows: np.ndarray, task: Task, search: Search, batch: bool) -> np.ndarray:
    """The searches of these windows advance in step, so that a generation of them all is one call."""
    scores = np.full(len(windows), np.nan)
    usable = [np.isfinite(window).all() and np.ptp(window, axis=-1).any() for window in windows]
    windows = windows[usable].astype(np.float64)
    if not len(windows):
        return scores
    references = task.run(windows.copy())
    useful = without_baseline(windows, task.rate_hz)
    perturbers = [Perturber(*pair, task.rate_hz, search) for pair in zip(windows, useful, strict=True)]
    worst = np.full(len(windows), np.inf)
    for iteration in range(1, search.iterations + 1):
        asked = [(perturber, perturber.strategy.ask()) for perturber in perturbers]
        if batch:
            outputs = task.run(np.concatenate([perturber.perturbed(candidates) for perturber, candidates in asked]))
        else:
            outputs = [task.run(perturber.perturbed([one]))[0] for perturber, candidates in asked for one in candidates]
        values = np.array(
            [task.metric(output, references[place // search.population]) for place, output in enumerate(outputs)], float
        ).reshape(len(windows), -1)
        if not np.isfinite(values).all():
            raise InputError(
                "The metric gave a value that is not finite.", "Return a number for every pair of outputs."
            )
        worst = np.minimum(worst, values.min(1))
        if iteration < search.iterations:
            for (perturber, candidates), found in zip(asked, values, strict=True):
                perturber.strategy.tell(candidates, found.tolist())
    scores[usable] = worst
    return scores
