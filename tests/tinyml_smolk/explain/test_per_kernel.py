import numpy as np
import pytest
import torch

from tests.tinyml_smolk.pulses import steady_pulse
from tinyml_smolk.explain.per_kernel import kernel_contributions, kernel_lengths
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.signal.preparation import model_inputs


def explained(name):
    model = load_model(name)
    signal = steady_pulse(model.spec.seconds, rate_hz=model.spec.rate_hz).astype(np.float32)
    contributions = kernel_contributions(model, signal)
    assert contributions.shape == (len(kernel_lengths(model)), len(signal))
    return model.network, [torch.tensor(each) for each in model_inputs(signal[None, None], model.spec)], contributions


def test_a_segmenters_kernels_add_up_to_its_logit():
    network, inputs, contributions = explained("ppg-small")
    np.testing.assert_allclose(contributions.sum(0), network.logits(*inputs).detach()[0, 0], atol=1e-4)


def test_a_classifiers_kernels_add_up_to_its_logit_less_the_spectrum():
    network, (window, spectrum), contributions = explained("af-smolk")
    likeliest = network.logits(window, spectrum).argmax()
    term = (network.logits(window, 0 * spectrum)[0] - network.linear.bias)[likeliest].item()
    assert contributions.sum() == pytest.approx(term, abs=1e-3)


@torch.no_grad()
def test_a_live_kernels_row_tells_what_making_it_stronger_does():
    network, (window,), contributions = explained("ppg-live")
    group, totals = network.double().groups[0], contributions.sum(1) / 2  # a response is drawn over two samples
    kernel, change = np.abs(totals[: group.out_channels]).argmax(), 1e-6
    before = network.frame_logits(window.double()).sum()
    group.weight[kernel] *= 1 + change
    group.bias[kernel] *= 1 + change
    assert (network.frame_logits(window.double()).sum() - before) / change == pytest.approx(totals[kernel], rel=0.01)
