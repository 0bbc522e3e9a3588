import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from tinyml_smolk.errors import InputError
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.checkpoints import load_model, save_model
from tinyml_smolk.models.ecgencode import (
    MODEL_1_SPEC,
    MODEL_2_SPEC,
    Ecgencode,
    EcgencodeModel1,
    EcgencodeModel2,
    EncoderConfig,
    FeatureConfig,
    SpatialGaussianNoise,
    TimeConvolution,
)

ECG = torch.randn(2, 12, 5000, generator=torch.Generator().manual_seed(0))


def published_count(module):
    """The paper counts as Keras does, with a batch norm's running mean and variance."""
    learned = sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)
    return learned + sum(buffer.numel() for name, buffer in module.named_buffers() if "running_" in name)


@pytest.mark.parametrize(
    ("kind", "latent", "encoder", "total"),
    [(EcgencodeModel1, (4, 4, 40), 6_960, 8_242), (EcgencodeModel2, (32, 5, 79), 8_624, 133_495)],
)
def test_shapes_and_parameters_are_the_papers(kind, latent, encoder, total):
    network = kind().eval()
    assert network.encoder.filter_leads(ECG).shape == (2, 16, 12, 625)
    assert network.encoder(ECG).shape[1:] == latent == network.encoder.config.latent_shape(5000)
    assert (published_count(network.encoder), published_count(network)) == (encoder, total)


def test_model_1_takes_about_83_million_flops():
    with FlopCounterMode(display=False) as counter:
        EcgencodeModel1().eval()(ECG[:1])
    assert counter.get_total_flops() == pytest.approx(83e6, rel=0.01)


@pytest.mark.parametrize(("kind", "spec"), [(EcgencodeModel1, MODEL_1_SPEC), (EcgencodeModel2, MODEL_2_SPEC)])
def test_a_checkpoint_gives_the_same_probabilities(kind, spec, tmp_path):
    model = Model(kind(), spec)
    save_model(model, tmp_path / "m.safetensors")
    probabilities = load_model(tmp_path / "m.safetensors").predict(ECG.numpy())
    assert probabilities.shape == (2, len(spec.classes))
    assert (probabilities == model.predict(ECG.numpy())).all()
    assert (abs(probabilities.sum(1) - 1) < 1e-5).all() == (spec.task == "classification")


def test_the_encoder_is_configurable():
    config = EncoderConfig(3, (5, 31), 2, 3, 2, FeatureConfig(7, 2, 6, depth_multiplier=3), FeatureConfig(3, 1, 5))
    latent = Ecgencode(config)(torch.randn(4, 3, 101))
    assert latent.shape == (4, *config.latent_shape(101)) == (4, 5, 2, 17)
    assert ((latent > 0) & (latent < 1)).all()


@pytest.mark.parametrize("wrong", [{"stride": 0}, {"kernel_lengths": ()}, {"dropout": 1.0}])
def test_an_impossible_encoder_is_refused(wrong):
    with pytest.raises(InputError):
        EncoderConfig(**wrong)


@pytest.mark.parametrize(
    ("samples", "length", "stride", "padding"),
    [(5000, 1024, 8, (508, 508)), (625, 32, 8, (15, 16)), (79, 8, 2, (3, 4)), (10, 2, 5, (0, 0))],
)
def test_padding_is_tensorflows(samples, length, stride, padding):
    assert TimeConvolution(1, 1, length, stride).padding_for(samples) == padding


def test_the_first_norm_runs_along_leads():
    encoder = Ecgencode().train()
    encoder(ECG[..., :512] * torch.arange(1, 13)[:, None] ** 2)
    assert (encoder.lead_norm.running_var.diff() > 0).all()


@pytest.mark.parametrize("axis", [1, 2])
def test_noise_takes_whole_slices_and_only_in_training(axis):
    torch.manual_seed(0)
    layer, ones = SpatialGaussianNoise(axis, probability=0.3, deviation=0.2, mean=2.0), torch.ones(100, 6, 5, 20)
    slices = layer(ones).movedim(axis, 1).flatten(2)
    touched = (slices != 1).any(-1)
    assert (slices[touched] != 1).all()
    assert touched.float().mean() == pytest.approx(0.3, abs=0.06)
    assert (slices[touched].mean(), slices[touched].std()) == pytest.approx((2.0, 0.2), abs=0.01)
    assert torch.equal(layer.eval()(ones), ones)
