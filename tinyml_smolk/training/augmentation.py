"""Training examples that reach beyond the labelled windows: other rates, polarities, pulse shapes and artifacts."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tinyml_smolk.datasets.load import require_labels
from tinyml_smolk.datasets.synthetic.ppg import synthetic_ppg
from tinyml_smolk.datasets.synthetic.scenes import Scenes, conditioned
from tinyml_smolk.signal.preparation import normalise
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.training.coarse import STRIDE, spline_smoothed
from tinyml_smolk.training.segmenter_examples import Examples

CROP_LENGTH = 240  # coarse samples: 15 s
# Crops in a batch, of the families labelled, pulse, unworn and resting.
CROPS = (16, 6, 1, 9)
_SCENES_PER_CROP = 300
# Training draws from seeds that `--data synthetic` (0) and calibration (1) never use.
_SEED_OFFSET = 100
_GAIN_SPREAD = 0.15
_MIXED_SHARE = 0.6
# Synthetic pulses come both ways up already, so real ones can mostly keep their sensor's polarity.
_FLIPPED_SHARE = 0.25


@dataclass(frozen=True)
class _Pool:
    signals: np.ndarray  # normalised and spline-smoothed, (count, window)
    labels: np.ndarray
    speeds: tuple[float, float]  # the range by which time is sped up


class Augmenter:
    """Batches of crops for a `CoarseSegmenter`: labelled ones first, then generated ones."""

    def __init__(self, examples: Examples, spec: SignalSpec, steps: int, seed: int) -> None:
        def pool(signals: np.ndarray, labels: np.ndarray, spread: float) -> _Pool:
            signals, labels = signals[:, -spec.window :], labels[:, -spec.window :].astype(np.int8)
            return _Pool(spline_smoothed(normalise(signals, spec)), labels, (1 - spread, 1 + spread))

        def drawn(family: int) -> _Pool:
            draw = (scenes.labelled, scenes.pulse, scenes.unworn)[family]
            return pool(*conditioned(draw, CROPS[family] * per_crop, spec, (seed, family)), spread=0.03)

        windows, per_crop = examples.windows, int(np.clip(steps // 10, 1, _SCENES_PER_CROP))
        scenes = Scenes(examples.recordings, examples.pulses)
        self._seed = seed
        # Scenes come at many speeds and with their artifacts mixed. Ready-made windows get that here.
        self._mixes = not examples.recordings
        self._labelled = pool(windows.signals[:, 0], require_labels(windows), 0.15) if self._mixes else drawn(0)
        # Resting pulses with plain artifacts. One layer needs this many to pass a finger with a deep notch.
        resting = synthetic_ppg(spec, CROPS[3] * per_crop, _SEED_OFFSET + seed, clean_share=0.5)
        self._generated = [drawn(1), drawn(2), pool(resting.signals[:, 0], require_labels(resting), 0.05)]

    def batch(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Signals and labels (-1 for none), each float32 `(32, CROP_LENGTH)`. They depend on the step alone."""
        rng = np.random.default_rng([self._seed, step])
        labelled = _crops(self._labelled, rng, CROPS[0])
        parts = [
            self._mixed(rng, *labelled) if self._mixes else labelled,
            *(_crops(pool, rng, count) for pool, count in zip(self._generated, CROPS[1:], strict=True)),
        ]
        signals, labels = (np.concatenate(part, dtype=np.float32) for part in zip(*parts, strict=True))
        return signals, labels

    def _mixed(
        self, rng: np.random.Generator, signals: np.ndarray, labels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add another crop where both are artifact. The sum is a new artifact, and the labels stay true."""
        others, other_labels = _crops(self._labelled, rng, len(signals))
        each = (len(signals), 1)
        strengths = (rng.random(each) < _MIXED_SHARE) * rng.uniform(0.6, 1.2, each) * rng.choice([-1, 1], each)
        added = strengths * ndimage.uniform_filter1d((labels * other_labels).astype(float), 9)
        return (signals + added * others) / np.hypot(1, added), labels


def _crops(pool: _Pool, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    each = (count, 1)
    rows = rng.integers(len(pool.signals), size=each)
    strides = STRIDE * np.exp(rng.uniform(np.log(pool.speeds[0]), np.log(pool.speeds[1]), each))
    span, last = strides * (CROP_LENGTH - 1), pool.signals.shape[1] - 2
    # Drawn beyond the ends and clipped, or a window's first and last seconds would seldom be seen.
    starts = np.clip(rng.uniform(-0.25 * span, last - 0.75 * span), 0, last - span)
    whole, fraction = np.divmod(starts + strides * np.arange(CROP_LENGTH), 1)
    places = whole.astype(int)
    signals = pool.signals[rows, places] * (1 - fraction) + pool.signals[rows, places + 1] * fraction
    gains = np.where(rng.random(each) < _FLIPPED_SHARE, -1, 1) * np.exp(rng.normal(0, _GAIN_SPREAD, each))
    return gains * signals, pool.labels[rows, places]
