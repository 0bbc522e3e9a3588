import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from tinyml_smolk.errors import InputError
from tinyml_smolk.metrics.classes import best_threshold
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks.class_scores import score_classes

SPEC = SignalSpec("classification", 64, 640, classes=("a", "b", "c"))
MULTILABEL = dataclasses.replace(SPEC, task="multilabel", thresholds=(0.3, 0.5, 0.7))


def guesses(seed, count=60):
    """Rounded, so that ties occur."""
    random, labels = np.random.default_rng(seed), np.arange(count) % 3
    return (0.3 * np.eye(3)[labels] + 0.7 * random.random((count, 3))).round(1), labels


@given(st.integers(0, 1000))
def test_scores_equal_scikit_learns(seed):
    probabilities, labels = guesses(seed)
    scores, called = score_classes(probabilities, labels, SPEC), probabilities.argmax(1)
    expected = metrics.precision_recall_fscore_support(labels, called, average="macro", zero_division=0)[:3]
    assert (scores["precision"], scores["sensitivity"], scores["f1"]) == pytest.approx(expected)
    assert scores["auc"]["b"] == pytest.approx(metrics.roc_auc_score(labels == 1, probabilities[:, 1]))
    assert scores["by_class"]["specificity"]["c"] == pytest.approx(np.mean(called[labels != 2] != 2))
    assert scores["confusion"] == metrics.confusion_matrix(labels, called).tolist()
    assert "intervals" not in scores


def test_multilabel_scores_use_each_threshold():
    probabilities, flags = guesses(0)[0], np.random.default_rng(1).integers(2, size=(60, 3))
    scores, called = score_classes(probabilities, flags, MULTILABEL), probabilities > MULTILABEL.thresholds
    assert scores["hamming_loss"] == pytest.approx(metrics.hamming_loss(flags, called))
    assert scores["f1"] == pytest.approx(metrics.f1_score(flags, called, average="macro"))
    assert scores["macro_auc"] == pytest.approx(metrics.roc_auc_score(flags, probabilities))


def test_an_absent_class_is_undefined_and_an_ignored_one_is_zero():
    scores = score_classes(np.eye(3)[[0, 0, 0]], np.array([0, 0, 1]), SPEC, bootstrap=20)
    assert scores["auc"] == {"a": 0.5, "b": 0.5, "c": None}
    assert scores["by_class"]["f1"] == {"a": 0.8, "b": 0.0, "c": None}
    assert scores["by_class"]["precision"]["b"] == 0
    assert scores["f1"] == 0.4
    assert scores["intervals"]["auc"]["c"] is None


def test_the_interval_of_accuracy_is_the_binomial_one():
    scores = score_classes(*guesses(0, 600), SPEC, bootstrap=400)
    share = scores["accuracy"]
    margin = 1.96 * np.sqrt(share * (1 - share) / 600)
    assert scores["intervals"]["accuracy"] == pytest.approx([share - margin, share + margin], abs=0.008)


def test_copies_within_a_group_do_not_narrow_the_interval():
    probabilities, labels = guesses(0)
    copies = np.repeat(np.arange(60), 9)
    grouped = score_classes(probabilities[copies], labels[copies], SPEC, bootstrap=50, groups=copies)
    single = score_classes(probabilities, labels, SPEC, bootstrap=50)
    assert grouped["intervals"]["f1"] == pytest.approx(single["intervals"]["f1"])


@given(st.integers(0, 1000))
def test_no_threshold_beats_the_best(seed):
    probabilities, labels = guesses(seed)
    values, truth = probabilities[:, 0] + 0.01, labels == 0

    def f1(threshold):
        return 2 * np.sum(truth & (values > threshold)) / (truth.sum() + np.sum(values > threshold))

    assert f1(best_threshold(values, truth)) == max(map(f1, [0, *values]))


@pytest.mark.parametrize(
    ("probabilities", "labels"),
    [(np.eye(3), [0, 1, 3]), (np.eye(3), np.eye(3)), (np.eye(2), [0, 1]), (np.full((1, 3), np.nan), [0])],
)
def test_unsuitable_input_is_refused(probabilities, labels):
    with pytest.raises(InputError):
        score_classes(probabilities, labels, SPEC)
