"""Labels by rule for recordings that are mostly clean pulse, so that training can use them without any marking."""

import numpy as np
import scipy

from tinyml_smolk.recordings.labels import UNLABELLED

_USUAL_SECONDS = 40


def steady_mask(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """Clean where the signal's size is much as usual, artifact where it is far beyond, and unlabelled between.

    The rule looks at sizes and not at timing, so an irregular rhythm counts as clean.
    """

    def band(low_hz: float, high_hz: float) -> np.ndarray:
        return scipy.signal.sosfiltfilt(
            scipy.signal.butter(2, (low_hz, high_hz), "bandpass", fs=rate_hz, output="sos"), samples
        )

    def peak(values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.maximum_filter1d(values, round(1.5 * rate_hz))

    def usual(values: np.ndarray) -> np.ndarray:
        step = round(rate_hz)
        return np.repeat(scipy.ndimage.median_filter(values[::step], _USUAL_SECONDS), step)[: len(values)]

    pulse, baseline, fine = band(0.5, 8), peak(np.abs(band(0.15, 0.5))), peak(np.abs(band(6, 12)))
    top, bottom = peak(pulse), peak(-pulse)
    size = usual(top + bottom)
    odd = (top > 1.6 * usual(top)) | (bottom > 1.6 * usual(bottom)) | (top + bottom < 0.5 * size)
    odd |= (baseline > 2 * usual(baseline) + 0.05 * size) | (fine > 1.8 * usual(fine))
    odd |= (usual(fine) > 0.2 * size) | (size < 0.25 * np.median(size))
    doubtful = scipy.ndimage.maximum_filter1d(odd, round(rate_hz))
    # Where half the time is doubtful, what is usual is no guide.
    doubtful |= scipy.ndimage.uniform_filter1d(doubtful.astype(float), round(15 * rate_hz)) > 0.5
    wild = (baseline > 3 * usual(baseline) + 0.12 * size) | (top + bottom > 2.5 * size) | (fine > 4 * usual(fine))
    return np.select([wild, doubtful], [1, UNLABELLED], 0).astype(np.int8)
