import pytest
import torch
from torch.nn import functional

from tinyml_smolk.datasets.synthetic.ecg import synthetic_ecg
from tinyml_smolk.models.classifier import CLASSIFIER_SPEC, SmolkClassifier
from tinyml_smolk.models.ecgencode import (
    MODEL_2_ENCODER,
    Ecgencode,
    EcgencodeModel1,
    EcgencodeModel2,
    EncoderConfig,
    FeatureConfig,
)
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.training import int8_grid
from tinyml_smolk.training.fast_encoder import encode
from tinyml_smolk.training.losses import class_weights, focal_loss
from tinyml_smolk.training.trainees import POOLING, CoarseEcgencode, ShapedClassifier

ODD = EncoderConfig(3, (5, 31), 2, 3, 2, FeatureConfig(7, 2, 6, depth_multiplier=3))


def stirred(module):
    """Every weight and statistic away from its start, so that a wrong fold shows."""
    torch.manual_seed(0)
    for name, tensor in module.state_dict().items():
        if tensor.is_floating_point() and "bas" not in name:
            tensor += 0.1 * torch.rand_like(tensor) if "running_" in name else 0.05 * torch.randn_like(tensor)
    return module.eval()


@pytest.mark.parametrize(("config", "samples"), [(EncoderConfig(), 5000), (MODEL_2_ENCODER, 1000), (ODD, 101)])
def test_the_fast_encoder_gives_the_same_values_and_gradients(config, samples):
    encoder = stirred(Ecgencode(config))
    ecg = torch.randn(1, config.leads, samples)
    fast, plain = encode(encoder, ecg), encoder(ecg)
    torch.testing.assert_close(fast, plain, atol=1e-5, rtol=0)
    gradients = [torch.autograd.grad(latent.square().sum(), list(encoder.parameters())) for latent in (fast, plain)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)


def test_the_fast_encoder_learns_nearly_the_same_lead_statistics():
    fast, plain = stirred(Ecgencode()).train(), Ecgencode()
    plain.load_state_dict(fast.state_dict())
    ecg = torch.randn(2, 12, 5000) * torch.arange(1, 13)[:, None]
    encode(fast, ecg), plain(ecg)
    excess = fast.lead_norm.running_var / plain.lead_norm.running_var - 1
    spilled = 1024 / 4 / 5000  # the share of the longest kernel's output that falls outside the window
    assert excess.min() > 0
    assert excess.mean() < spilled


@pytest.mark.parametrize("kind", [EcgencodeModel1, EcgencodeModel2])
def test_a_coarse_model_unfolds_to_the_papers_shape_with_the_same_logits(kind):
    trainee, ecg = stirred(CoarseEcgencode(kind())), torch.randn(2, 12, 5000)
    network = trainee.finished()
    assert network.config == kind().config
    torch.testing.assert_close(network.logits(ecg), trainee(functional.avg_pool1d(ecg, POOLING)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("activation", ["relu", "leaky-relu"])
def test_a_shaped_classifier_unfolds_with_the_same_probabilities(activation):
    inputs = [torch.tensor(x) for x in model_inputs(synthetic_ecg(CLASSIFIER_SPEC, 6, 0).signals, CLASSIFIER_SPEC)]
    trainee = stirred(ShapedClassifier((4, 3, 2), 3, activation, inputs[1], 64.0))
    torch.testing.assert_close(trainee.finished()(*inputs), trainee(*inputs).softmax(-1), atol=1e-5, rtol=0)


def test_focal_loss_follows_its_formula():
    logits, weights = torch.tensor([[0.1, 0.9], [0.6, 0.4]]).log(), torch.tensor([1.0, 3.0])
    right = torch.tensor([0.9, 0.6])
    expected = (torch.tensor([3.0, 1.0]) * (1 - right) ** 2 * -right.log()).mean()
    torch.testing.assert_close(focal_loss(logits, torch.tensor([1, 0]), weights, 2.0), expected)
    flags = torch.tensor([[0, 1]])
    torch.testing.assert_close(focal_loss(torch.tensor([[0.4, 0.9]]).logit(), flags, weights, 2.0), expected)


def test_plain_cross_entropy_survives_a_certain_answer():
    logits = torch.tensor([[200.0, 0.0]], requires_grad=True)
    focal_loss(logits, torch.tensor([0]), torch.ones(2), 0.0).backward()
    assert logits.grad.tolist() == [[0, 0]]


def test_class_weights_make_classes_count_alike():
    shares = torch.tensor([0.8, 0.2])
    assert (class_weights(shares, multilabel=False) * shares).tolist() == pytest.approx([0.5, 0.5])
    assert class_weights(shares, multilabel=True).tolist() == pytest.approx([0.25, 4.0])


def test_fitting_to_int8_keeps_the_logits_and_leaves_nothing_to_round():
    inputs = [torch.tensor(x) for x in model_inputs(synthetic_ecg(CLASSIFIER_SPEC, 6, 0).signals, CLASSIFIER_SPEC)]
    network = stirred(SmolkClassifier((3, 3, 3)))
    network.bank.convolutions[0].bias.data[0] = -1e3  # never fires
    before = network.logits(*inputs)
    int8_grid.balance_ranges(network, *inputs)
    torch.testing.assert_close(network.logits(*inputs), before)
    tops = torch.cat([maps.mean(-1).amax(0) for maps in network.feature_maps(inputs[0])])
    torch.testing.assert_close(tops.max(), inputs[1].max())
    int8_grid.round_weights(network)
    torch.testing.assert_close(network.logits(*inputs), before, atol=0.02, rtol=0)
    for row in (*network.bank.kernels(), *network.linear.weight):
        levels = 127 * row / row.abs().max()
        torch.testing.assert_close(levels, levels.round(), atol=1e-4, rtol=0)
