import base64
import dataclasses
import re

import numpy as np
import pytest
import torch
from scipy.special import expit

from tests.tinyml_smolk.segmenters import assert_refused, random_segmenter
from tinyml_smolk import figures
from tinyml_smolk.datasets.load import synthetic_windows
from tinyml_smolk.datasets.synthetic.ppg import pulse_train
from tinyml_smolk.explain import kernels, segmenter
from tinyml_smolk.explain.page import explain
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.checkpoints import save_model
from tinyml_smolk.models.classifier import CLASSIFIER_SPEC, SmolkClassifier
from tinyml_smolk.models.segmenter import PPG_SPEC


@pytest.fixture(autouse=True)
def coarse_images(monkeypatch):
    monkeypatch.setattr(figures, "_DOTS_PER_INCH", 30)


def test_group_contributions_add_up_to_the_logit():
    model, windows = random_segmenter((2, 0, 3)), synthetic_windows(PPG_SPEC, 1, seed=0).signals
    groups = segmenter.group_contributions(model, windows[0])
    assert list(groups) == [192, 64]
    np.testing.assert_allclose(expit(sum(groups.values())), model.predict(windows)[0], atol=1e-5)


def test_importance_is_what_a_kernel_adds_where_it_matches():
    network = random_segmenter().network
    for index, taps in enumerate(network.bank.kernels()):
        added = network.contributions(taps[None, None]).detach()[0, index, len(taps) // 2 - 1]
        assert kernels.kernel_importance(network)[index] == pytest.approx(float(added), abs=1e-5)


def test_the_gallery_shows_every_kernel_with_its_sign():
    network = random_segmenter((5, 0, 2)).network
    plates = kernels.gallery(network.bank, 64, network.weights.detach().numpy(), ("artifact", "clean"))
    shown = {text.get_text() for plate in plates for text in plate.figure.axes[0].texts}
    assert shown == {f"#{index} " + ("+" if up else "\N{MINUS SIGN}") for index, up in enumerate(network.weights > 0)}


def test_the_overview_leaves_a_gap_blank():
    windows = synthetic_windows(PPG_SPEC, 2, seed=0).signals
    seconds = np.array([[0], [100]]) + np.arange(1920) / 64
    flagged = segmenter.overview_plate(random_segmenter(), windows, seconds).figure.axes[-1].collections[0]
    spans = [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in flagged.get_paths()]
    assert spans == [(1, 29), (101, 129)]


def test_the_page_holds_each_saved_figure_and_names_stay_text(smolk, tmp_path):
    model, recording, out = tmp_path / "<b>&$_$.safetensors", tmp_path / "<i>.csv", tmp_path / "page"
    save_model(random_segmenter((0, 0, 2)), model)
    np.savetxt(recording, pulse_train(np.random.default_rng(0), 3840))
    result = smolk("explain", model, recording, "--rate", 64, "--window", 2, "--out", out, "--json").json
    page = (out / "index.html").read_text()
    names = ["contributions", "contributions-overview", "kernel-importance", "kernels-short"]
    assert result["figures"] == [str(out / "figures" / f"{name}.png") for name in names]
    embedded = [base64.b64decode(data) for data in re.findall(r'src="data:image/png;base64,([^"]+)"', page)]
    assert embedded == [(out / "figures" / f"{name}.png").read_bytes() for name in names]
    assert all((out / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF") for name in names)
    assert "&lt;b&gt;&amp;" in page
    assert not re.search("<b>|<i>|http", page)

    (out / "notes.txt").write_text("mine")
    np.savetxt(recording, pulse_train(np.random.default_rng(0), 640))
    assert smolk("explain", model, recording, "--rate", 64, "--out", out).code == 0
    assert (out / "notes.txt").exists()
    assert not (out / "figures" / "contributions-overview.png").exists()


def test_a_classifier_gets_its_gallery_on_synthetic_data(tmp_path):
    torch.manual_seed(0)
    spec = dataclasses.replace(CLASSIFIER_SPEC, classes=(r"$\nothing$", "$_$"))
    result = explain(Model(SmolkClassifier((1, 0, 0), classes=2), spec), tmp_path)
    assert result["figures"][-1].name == "kernels-long.png"
    assert "synthetic" in result["page"].read_text()


def test_a_foreign_folder_and_a_missing_window_are_refused(smolk, tmp_path):
    (tmp_path / "index.html").write_text("my site")
    assert_refused(smolk("explain", "ppg-small", "--out", tmp_path), "not made by this command")
    assert_refused(smolk("explain", "ppg-small", "--window", 99, "--out", tmp_path / "new"), "no window 99")
