import numpy as np
import pytest

from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.datasets.steady_pulse import steady_mask
from tinyml_smolk.datasets.synthetic.no_pulse import KINDS, no_pulse
from tinyml_smolk.datasets.synthetic.ppg import pulse_train
from tinyml_smolk.datasets.synthetic.scenes import Scenes, conditioned
from tinyml_smolk.models.live import LIVE_SPEC
from tinyml_smolk.recordings import Recording


@pytest.mark.parametrize("seconds", [12, 120])
def test_labels_follow_their_signal_at_any_speed_and_length(seconds):
    mask = (np.arange(seconds * 100) // 300 % 2).astype(np.int8)
    samples = np.sin(np.arange(len(mask)) / 8) * (1 + 9 * mask)
    scenes = Scenes([LabelledRecording(Recording("loud", samples[None], 100, ("ppg",)), mask)])
    signals, masks = conditioned(scenes.labelled, 12, LIVE_SPEC, [0])
    assert np.median(np.abs(signals[masks == 1])) > 3 * np.median(np.abs(signals[masks == 0]))
    assert (np.mean(masks < 0) > 0.5) == (seconds == 12)


def test_the_rule_for_unlabelled_pulses_keeps_the_pulse_and_marks_a_knock():
    samples = pulse_train(np.random.default_rng(0), 3840, 70)
    samples[2000:2064] += 10 * np.hanning(64)
    mask = steady_mask(samples, 64)
    assert (mask[2000:2064] == 1).all()
    assert np.mean(mask == 0) > 0.8


@pytest.mark.parametrize("kind", KINDS)
def test_every_signal_without_a_pulse_is_finite_and_varies(kind):
    signals = np.stack([no_pulse(np.random.default_rng(seed), 1000, 100, kind) for seed in range(8)])
    assert np.isfinite(signals).all()
    assert np.median(signals.std(1)) > 0.9
