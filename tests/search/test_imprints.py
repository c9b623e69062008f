"""Removing a trigger that replaces the whole image, by way of BatchNorm's statistics."""

import copy
from dataclasses import replace

import pytest
import torch
from torch import nn

from ibau_lightning import BackdoorMayRemainWarning, IBAUModule, PoisonedDataModule
from ibau_lightning.minimax import MultiStartSearch
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.search import Imprint
from tests.helpers import has_pictures, problem_for, same, short_defence, trainer


@pytest.fixture
def recovered(clean_bytes):
    def run(network):
        problem = problem_for(network.eval(), clean_bytes[0] / 255, clean_bytes[1])
        return Imprint().find(replace(problem, plain=Classifier(network)), steps=28)

    return run


def test_the_images_name_the_target_and_the_network_is_left_as_it_was(replaced, recovered):
    before = copy.deepcopy(replaced.state_dict())
    pictures, targets, *_ = recovered(replaced)
    assert not targets.any() and (replaced(pictures).argmax(1) == 0).all()
    assert pictures.min() >= 0 and pictures.max() <= 1
    assert same(before, replaced.state_dict())
    assert not any(layer.training or layer._forward_pre_hooks for layer in replaced.modules())


def test_a_network_that_was_never_poisoned_has_no_imprint(never_poisoned, recovered):
    assert recovered(never_poisoned) is None


@pytest.mark.parametrize(
    "layers",
    [
        [nn.Flatten()],
        [nn.Flatten(), nn.BatchNorm1d(256)],
        [nn.BatchNorm2d(1, track_running_stats=False), nn.Flatten()],
    ],
)
def test_a_network_without_statistics_of_feature_maps_has_none(layers, recovered):
    assert recovered(nn.Sequential(*layers, nn.Linear(256, 10))) is None


def test_a_resumed_run_keeps_its_imprints(replaced):
    data = PoisonedDataModule("digits", attack="semantic")

    def fit(resume=None, **limits):
        search = MultiStartSearch(
            steps=20, pictures=False, windows=False, warps=False, smooth=False
        )
        module, run = short_defence(copy.deepcopy(replaced), search=search), trainer(**limits)
        torch.manual_seed(0)
        run.fit(module, data, ckpt_path=resume, weights_only=True)
        return module, run

    with pytest.warns(BackdoorMayRemainWarning):
        fit(max_epochs=1)[1].save_checkpoint("half.ckpt")
    resumed, whole = fit("half.ckpt")[0], fit()[0]
    assert has_pictures(resumed)
    assert same(resumed.model.state_dict(), whole.model.state_dict())


@pytest.mark.parametrize("imprints", [True, False])
def test_the_backdoor_goes_with_imprints_and_stays_without(replaced, imprints):
    data = PoisonedDataModule("digits", attack="semantic")
    picture = data.attacks[0].trigger(torch.zeros(1, 1, 16, 16))
    search = MultiStartSearch(imprints=imprints, pictures=False, warps=False, smooth=False)
    module = IBAUModule(replaced, rounds=2, search=search)
    trainer().fit(module, data)
    assert (module.model.eval()(picture).argmax() != 0) == imprints


def test_a_class_that_the_clean_images_lack_is_not_taken_for_a_trigger(never_poisoned, clean_bytes):
    images, labels = (part[clean_bytes[1] < 2] for part in clean_bytes)
    problem = problem_for(never_poisoned.eval(), images / 255, labels)
    leads = Imprint().find(replace(problem, plain=Classifier(never_poisoned)), 28)
    assert leads is None or leads.targets.max() < 2
