import numpy as np
import pytest

from tests.tinyml_smolk.pulses import RUNNING, steady_pulse
from tests.tinyml_smolk.recordings.samples import write
from tinyml_smolk.inference.segmenting import segment_recording

PULSE = steady_pulse(40, 72)
NOISE = np.random.default_rng(0).normal(size=len(PULSE))


def hints(folder, values, rate_hz=100, model="ppg-live"):
    path = write(folder, map(str, np.round(values)))
    return " ".join(segment_recording(model, path, rate_hz=rate_hz).hints)


def test_a_sound_recording_gets_no_hint(tmp_path):
    assert not hints(tmp_path, 500 + 100 * PULSE)


@pytest.mark.parametrize("given_hz", [12.5, 200, 400, 800])
def test_a_wrong_rate_is_named_with_the_right_one(tmp_path, given_hz):
    assert "--rate 100" in hints(tmp_path, 500 + 100 * PULSE, given_hz)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ((500 + 3000 * (PULSE + 6 * np.sin(np.arange(4000) / 90))).clip(0, 1023), "clipped"),
        (500 + 0.4 * PULSE + 0.3 * NOISE, "a few counts"),
        (1.0 * (np.arange(4000) > 500), "as a flag does"),
        (np.full(4000, 7), "flat"),
        (np.where(np.arange(4000) < 3000, np.nan, 500 + 100 * PULSE), "gaps"),
        (500 + 100 * NOISE, "No steady pulse"),
    ],
)
def test_the_likely_cause_is_named(tmp_path, values, cause):
    assert cause in hints(tmp_path, values)


class Upright:
    """A model that takes only pulses that point up."""

    name, spec = "upright", RUNNING

    def predict(self, windows):
        skews = (windows[:, 0] ** 3).mean(-1, keepdims=True)
        return np.broadcast_to(skews < 0, windows[:, 0].shape).astype(np.float32)


def test_invert_is_named_only_if_it_helps_the_model(tmp_path):
    assert "--invert" in hints(tmp_path, 500 - 100 * PULSE, model=Upright())
    assert not hints(tmp_path, 500 - 100 * PULSE)


def test_the_command_shows_the_hint(smolk, tmp_path):
    arguments = ("segment", "ppg-live", write(tmp_path, map(str, PULSE[::4])), "--rate", 50)
    assert "At --rate 25 it would be 72 bpm" in " ".join(smolk(*arguments).out.split())
    assert len(smolk(*arguments, "--json").json["hints"]) == 1
