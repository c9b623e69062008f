"""The estimate of the accuracy spent, and how a run is held to it."""

import copy
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import pytest
import torch
from torch.nn import functional as F

from ibau_lightning.unlearning.budget import Budget, Spent, accuracy_spent, affordable_share
from tests.helpers import loader, short_defence, trainer


@pytest.fixture
def logits():
    labels = torch.randint(10, (20000,))
    before = torch.randn(20000, 10) + 3 * F.one_hot(labels)
    return before, before + 0.5 * torch.randn_like(before), labels


def test_with_labels_the_estimate_is_the_accuracy_lost_at_any_scale_of_the_logits(logits):
    before, now, labels = logits
    lost = (before.argmax(1) == labels).float() - (now.argmax(1) == labels).float()
    spent = accuracy_spent(before, 7 * now, labels)
    assert spent.mean == pytest.approx(float(lost.mean()), abs=0.01)
    assert spent.error < 0.8 * lost.std() / 20000**0.5
    assert accuracy_spent(before, 5 * before, labels).mean == pytest.approx(0, abs=1e-6)


def test_true_probabilities_can_stand_in_for_labels(logits):
    before, now, labels = logits
    lost = (before.argmax(1) == labels).float() - (now.argmax(1) == labels).float()
    spent = accuracy_spent(before, now, (3 * before).softmax(1))
    assert spent.mean == pytest.approx(float(lost.mean()), abs=0.005)


def test_nan_logits_count_as_wrong(logits):
    before, now, labels = logits
    for known in (labels, (3 * before).softmax(1)):
        assert accuracy_spent(before, now * torch.nan, known).mean > 0.75


def test_an_overspent_run_goes_back_unless_its_estimate_is_mostly_noise():
    assert affordable_share(Spent(0.005, 0.005), 0.02) > 1
    assert affordable_share(Spent(0.02, 0.005), 0.02) < 1
    precise, noisy = (affordable_share(Spent(0.06, error), 0.02) for error in (0.001, 0.06))
    assert precise == pytest.approx(0.61, abs=0.01) and noisy > 0.88


@pytest.mark.parametrize("labelled", [True, False])
def test_a_tight_budget_loses_far_less_than_a_loose_one(never_poisoned, digits, labelled):
    images, labels = next(digits.unpoisoned_set.batches(1100))
    scored, truth = next(digits.scoring_set.batches(400))

    def lost(allowed, seed):
        options = {"rounds": 4, "max_accuracy_drop": 1.0, "screen": False}
        noisy = partial(torch.optim.Adam, lr=0.03, betas=(0.0, 0.9))
        model = copy.deepcopy(never_poisoned)
        module = short_defence(model, optimizer=noisy, accuracy_budget=allowed, **options)
        torch.manual_seed(seed)
        trainer().fit(module, loader(images, labels) if labelled else images.split(100))
        right = [(m.eval()(scored).argmax(1) == truth).float() for m in (never_poisoned, model)]
        return module.accuracy_spent, float((right[0] - right[1]).mean())

    # One run's true loss scatters by a point or so, since 165 images steer it and 360 score it.
    estimates, losses = torch.tensor([lost(0.02, seed) for seed in range(4)]).T
    tight, (_, loose) = losses.mean(), lost(1.0, 0)
    assert estimates.max() < 0.023 and tight < 0.03 and loose > 2 * tight + 0.02


def share_kept_between_rounds(spent, may_go_back):
    model = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.ones_(model.weight)
    progress = SimpleNamespace(original={"weight": torch.zeros(1, 1)})
    budget = Budget(SimpleNamespace(model=model, progress=progress), 0.02)
    budget.measure = lambda logits: Spent(spent, 0.005)
    budget.steer(None, 1.0, 1.0, may_go_back)
    return model.weight.item()


def test_a_little_more_loss_between_rounds_undoes_only_a_little_more_of_the_cleaning():
    kept = [share_kept_between_rounds(step / 1000, may_go_back=True) for step in range(200)]
    assert kept[40] == 1 and kept[-1] < 0.4
    assert all(0 <= before - after < 0.05 for before, after in pairwise(kept))
    assert share_kept_between_rounds(0.07, may_go_back=False) < 0.6 < kept[70]
