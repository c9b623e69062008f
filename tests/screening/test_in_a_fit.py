"""`IBAUModule` on images of which some carry the trigger."""

import copy

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from ibau_lightning import IBAUModule, InputError, PoisonedDataModule
from ibau_lightning.attacks import Attack, Blend
from ibau_lightning.callbacks import BackdoorMetrics
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.screening.detector import forward_passes
from ibau_lightning.search import Patch, SpaceSearch
from tests.conftest import train_on_digits
from tests.helpers import loader, plain_net, same, short_defence, trainer

ATTACK = Attack(Blend(alpha=0.2), 1)


@pytest.fixture(scope="module")
def blended():
    return train_on_digits(ATTACK, epochs=12, network=plain_net).eval()


@pytest.fixture(scope="module")
def untrusted():
    """Training digits, of which the first 60 have the trigger and the attacker's label."""
    data = PoisonedDataModule("digits", attack=ATTACK)
    images, labels = next(data.unpoisoned_set.batches(1100))
    order = (labels == 1).byte().argsort(stable=True)
    images, labels = images[order], labels[order]
    images[:60], labels[:60] = data.attacks[0].trigger(images[:60]), 1
    return images, labels


def fitted(model, data, callbacks=(), ckpt_path=None, **options):
    search = SpaceSearch([Patch()], steps=1)
    module = IBAUModule(copy.deepcopy(model), steps_per_round=30, search=search, **options)
    torch.manual_seed(0)
    runner = trainer(callbacks=[*callbacks], enable_checkpointing=bool(callbacks))
    runner.fit(module, data, ckpt_path=ckpt_path)
    return module


def scores_of(module):
    data = PoisonedDataModule("digits", attack=ATTACK)
    return trainer(callbacks=[BackdoorMetrics()]).test(module, data, verbose=False)[0]


def test_triggered_images_are_flagged_and_unlearned_and_a_resume_ends_alike(blended, untrusted):
    saver = ModelCheckpoint(".", "{step}", save_top_k=-1, every_n_train_steps=70)
    module = fitted(blended, loader(*untrusted), [saver])
    ratings = module.detector.rate(Classifier(blended), Classifier(module.model), untrusted[0])
    assert [each.target for each in module.detector.accusations] == [1]
    assert ratings.flagged[:60].float().mean() > 0.9 and ratings.flagged[60:].sum() <= 3
    scores = scores_of(module)
    assert scores["asr"] < 0.05 and scores["acc"] > 0.93

    resumed = fitted(blended, loader(*untrusted), ckpt_path="step=70.ckpt")
    assert same(resumed.model.state_dict(), module.model.state_dict())
    assert resumed.detector.accusations == module.detector.accusations


def test_without_screening_the_same_images_teach_the_backdoor(blended, untrusted):
    module = fitted(blended, loader(*untrusted), screen=False, rounds=2)
    assert module.detector is None and scores_of(module)["asr"] > 0.3


def test_a_clean_model_is_not_accused_for_wrong_labels(never_poisoned, untrusted):
    images, labels = (each[60:].clone() for each in untrusted)
    labels[:20] = 4
    assert fitted(never_poisoned, loader(images, labels)).detector.accusations == ()


def test_a_detector_from_clean_images_learns_a_trigger_in_later_ones(blended, untrusted):
    module = fitted(blended, untrusted[0][60:].split(100))
    models, images = (Classifier(blended), Classifier(module.model)), untrusted[0]
    assert not module.detector.rate(*models, images).flagged.any()
    updated = module.detector.updated(*forward_passes(*models, images))
    flagged = updated.rate(*models, images).flagged
    assert flagged[:60].float().mean() > 0.9 and flagged[60:].sum() <= 3


def test_trusted_images_are_always_trained_on(victim, clean_bytes):
    module = short_defence(victim, trusted=[clean_bytes[0][300:]])
    trainer().fit(module, loader(*(each[:300] for each in clean_bytes)))
    distilled = module._progress.method["selection"]["distilled"]
    assert len(distilled) == len(clean_bytes[0]) and distilled[300:].all()


def test_trusted_images_that_cannot_be_used_are_refused(victim, clean_bytes):
    with pytest.raises(InputError, match="no use for trusted"):
        IBAUModule(victim, recipe="released", trusted=loader(*clean_bytes))
    with pytest.raises(InputError, match="trusted images are"):
        module = short_defence(victim, trusted=[clean_bytes[0][..., :15]])
        trainer().fit(module, loader(*clean_bytes))
