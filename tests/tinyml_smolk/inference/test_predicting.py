import numpy as np
import pytest

from tests.tinyml_smolk.recordings.samples import pulse
from tinyml_smolk.errors import InputError
from tinyml_smolk.inference.classifying import classify_recording
from tinyml_smolk.inference.predicting import predict_recording
from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.recordings import Recording, stretches
from tinyml_smolk.signal import sliding
from tinyml_smolk.spec import SignalSpec

RATE, WINDOW = 64, 512
MASK = SignalSpec("segmentation", RATE, WINDOW, ("PPG",), smoothing=11)
COARSE_MASK = SignalSpec("segmentation", RATE, WINDOW, ("PPG",), output_length=50)
CLASSES = SignalSpec("classification", RATE, WINDOW, ("PPG",), classes=("low", "high"))


class Counting:
    """Gives some of its input as probabilities, and counts the windows that it runs."""

    name = "counting"

    def __init__(self, spec):
        self.spec, self.windows = spec, 0

    def predict(self, windows):
        self.windows += len(windows)
        count = len(self.spec.classes) or self.spec.output_length or WINDOW
        return 1 / (1 + np.exp(-windows[:, 0, :count]))


class WithRange(Counting):
    def check_input_range(self, name, signals):
        self.checked = [signal.shape for signal in signals]
        return 0.25


def two_stretches():
    values = pulse(100)[: 80 * RATE]
    values[30 * RATE : 40 * RATE] = np.nan
    return Recording("synthetic", values[None], RATE, ("PPG",))


@pytest.mark.parametrize("run", [predict_recording, segment_recording])
def test_a_segmenter_runs_each_window_once(run):
    model = Counting(MASK)
    run(model, two_stretches())
    assert model.windows == sum(len(sliding.all_steps(seconds * RATE, MASK)) for seconds in (30, 40))


@pytest.mark.parametrize(
    ("run", "spec"), [(predict_recording, MASK), (segment_recording, MASK), (classify_recording, CLASSES)]
)
def test_the_range_is_checked_on_the_signal_that_the_model_ran_on(run, spec, monkeypatch):
    conditioned, stages = [], stretches.stages
    monkeypatch.setattr(stretches, "stages", lambda raw, *rest: conditioned.append(raw.shape) or stages(raw, *rest))
    model = WithRange(spec)
    assert run(model, two_stretches()).outside_range == 0.25
    assert conditioned == model.checked == [(1, 30 * RATE), (1, 40 * RATE)]


@pytest.mark.parametrize("spec", [MASK, COARSE_MASK])
def test_segment_is_a_view_of_predict(spec):
    prediction, segmentation = (run(Counting(spec), two_stretches()) for run in (predict_recording, segment_recording))
    firsts = np.ceil(prediction.spans[:, 0] * RATE - 1e-6).astype(int)
    assert set(segmentation.verdicts) == {sliding.CLEAN, sliding.ARTIFACT, sliding.NO_SIGNAL}
    np.testing.assert_array_equal(prediction.flags.argmax(1), segmentation.verdicts[firsts])


def test_classify_is_a_view_of_predict():
    prediction, classified = (
        run(Counting(CLASSES), two_stretches()) for run in (predict_recording, classify_recording)
    )
    assert len(prediction.spans) == 9
    assert prediction.to_dict()["windows"] == classified.to_dict()["windows"]


@pytest.mark.parametrize("spec", [MASK, CLASSES])
def test_a_flat_recording_has_nothing_to_predict(spec):
    with pytest.raises(InputError, match="no 3 s of signal"):
        predict_recording(Counting(spec), Recording("flat", np.ones((1, 4000)), RATE, ("PPG",)))
