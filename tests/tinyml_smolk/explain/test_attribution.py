import numpy as np
import pytest
import torch
from matplotlib import rc_context

from tinyml_smolk.datasets.synthetic.ecg import synthetic_ecg
from tinyml_smolk.errors import InputError
from tinyml_smolk.explain import attribution
from tinyml_smolk.explain.ecg import ecg_figures
from tinyml_smolk.figures import STYLE
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.classifier import CLASSIFIER_SPEC, SmolkClassifier
from tinyml_smolk.models.ecgencode import MODEL_1_SPEC, MODEL_2_SPEC, EcgencodeModel1, EcgencodeModel2
from tinyml_smolk.signal.preparation import model_inputs


def example(kind, spec, *arguments, **options):
    torch.manual_seed(0)
    return Model(kind(*arguments, **options).eval(), spec), synthetic_ecg(spec, 1, 0).signals[0]


def inputs(model, window):
    return [torch.tensor(values) for values in model_inputs(window[None], model.spec)]


@pytest.mark.parametrize("activation", ["relu", "leaky-relu"])
def test_the_contribution_map_adds_up_to_the_logits_kernel_term(activation):
    model, window = example(SmolkClassifier, CLASSIFIER_SPEC, (5, 0, 3), activation=activation)
    signal, spectrum = inputs(model, window)
    kernel_term = model.network.logits(signal, 0 * spectrum)[0] - model.network.linear.bias
    np.testing.assert_allclose(attribution.contribution_map(model, window).sum(1), kernel_term.detach(), atol=1e-7)
    np.testing.assert_allclose(attribution.contribution_map(model, window, centred=True).sum(1), 0, atol=1e-12)


def test_the_contribution_map_is_algorithm_1():
    model, window = example(SmolkClassifier, CLASSIFIER_SPEC, (1, 1, 1))
    expected = np.zeros(640)
    maps = model.network.feature_maps(inputs(model, window)[0])
    for group, weight, length in zip(maps, model.network.kernel_weights[2].tolist(), (192, 96, 64), strict=True):
        for start, activation in enumerate(group.ravel().tolist()):
            expected[start : start + length] += activation * weight / length / (641 - length)
    np.testing.assert_allclose(attribution.contribution_map(model, window)[2], expected, atol=1e-12)


def test_a_tone_as_a_kernel_responds_at_its_frequency():
    model, _ = example(EcgencodeModel1, MODEL_1_SPEC)
    model.network.encoder.temporal[3].weight.data[1] = torch.sin(2 * torch.pi * 7 * torch.arange(1024) / 500)
    hertz, gains = attribution.temporal_responses(model)
    assert (hertz[gains[13].argmax()], gains[13].max()) == pytest.approx((7, 512), rel=0.03)


def test_lead_importance_counts_weight_and_gain():
    model, _ = example(EcgencodeModel1, MODEL_1_SPEC)
    encoder = model.network.encoder
    encoder.spatial.weight.data[2::4] = 0
    encoder.spatial.weight.data[2::4, 0, [1, 6]] = -1
    encoder.lead_norm.weight.data[6] = 3
    np.testing.assert_allclose(attribution.lead_importance(model)[2], 0.25 * np.eye(12)[1] + 0.75 * np.eye(12)[6])


def test_smoothgrad_without_noise_is_the_gradient_and_with_noise_is_seeded():
    model, window = example(EcgencodeModel1, MODEL_1_SPEC)
    signal = inputs(model, window)[0].requires_grad_()
    (model.network.logits(signal).diff() / 2).sum().backward()
    plain = attribution.smoothgrad(model, window, 1, samples=1, noise=0)
    np.testing.assert_allclose(plain, signal.grad[0].abs(), atol=1e-8)
    first, again, other = (attribution.smoothgrad(model, window, 1, samples=1, seed=seed) for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_grad_cam_follows_the_published_weights():
    model, window = example(EcgencodeModel1, MODEL_1_SPEC)
    maps = model.network.encoder(inputs(model, window)[0]).detach().double().numpy().reshape(16, 40)
    slopes = model.network.dense.weight.detach().double().diff(dim=0).numpy().reshape(16, 40) / 2
    alphas = slopes**2 / (2 * slopes**2 + maps.sum(1, keepdims=True) * slopes**3)
    expected = (alphas * np.maximum(slopes, 0)).sum(1) @ maps
    centres = attribution.latent_centres(model.network.encoder, 5000)
    heat = attribution.grad_cam_plus_plus(model, window, 1)[centres[:-1].astype(int)]
    np.testing.assert_allclose(heat, expected[:-1] / expected.max(), atol=1e-3)


def test_a_latent_step_is_centred_on_what_it_sees():
    model, window = example(EcgencodeModel1, MODEL_1_SPEC)
    signal = inputs(model, window)[0].requires_grad_()
    model.network.encoder(signal)[..., 20].sum().backward()
    seen = np.flatnonzero(signal.grad[0].abs().sum(0))
    assert attribution.latent_centres(model.network.encoder, 5000)[20] == (seen[0] + seen[-1]) / 2


@pytest.mark.parametrize(
    ("kind", "spec", "count"), [(SmolkClassifier, CLASSIFIER_SPEC, 2), (EcgencodeModel2, MODEL_2_SPEC, 4)]
)
def test_every_figure_has_labelled_axes(kind, spec, count):
    with rc_context(STYLE):
        plates = ecg_figures(*example(kind, spec))
    assert len({plate.name for plate in plates}) == count
    for plate in plates:
        assert any(axes.get_xlabel() for axes in plate.figure.axes)
        assert any(axes.get_ylabel() for axes in plate.figure.axes)


def test_the_wrong_model_window_or_class_is_refused():
    model, window = example(EcgencodeModel1, MODEL_1_SPEC)
    for call in (
        lambda: attribution.contribution_map(model, window),
        lambda: attribution.lead_importance(Model(SmolkClassifier(), CLASSIFIER_SPEC)),
        lambda: attribution.smoothgrad(model, window[:3], 0),
        lambda: attribution.grad_cam_plus_plus(model, window, 2),
    ):
        with pytest.raises(InputError):
            call()
