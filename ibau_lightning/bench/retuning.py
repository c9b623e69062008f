"""Measures whether a backdoor comes back when the cleaned model is fine-tuned on a few poisons.

A backdoor that was only suppressed returns, and one that was removed does not.

The settings are those of Min et al., 2024 (arXiv 2410.09838).
"""

from collections.abc import Sequence
from functools import partial

import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch.optim.lr_scheduler import ConstantLR
from torch.utils.data import DataLoader

from ibau_lightning.attacks import Attack
from ibau_lightning.bench.training import quiet_trainer
from ibau_lightning.callbacks.scores import measure
from ibau_lightning.data.images import ArrayImages, Images
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.modules.victim import VictimModule
from ibau_lightning.scoring import worst_asr

_IMAGES = 1000
_POISONS = 5
_EPOCHS = 5
_BATCH_SIZE = 128
_RATE = 0.01
_MOMENTUM = 0.9


def asr_after_retuning(classifier: Classifier, data: PoisonedDataModule) -> float:
    """Trains the network in place. Every network gets the same images in the same order."""
    scale = classifier.normalisation
    module = VictimModule(
        classifier.network,
        mean=scale.mean if scale else None,
        std=scale.std if scale else None,
        optimizer=partial(torch.optim.SGD, lr=_RATE, momentum=_MOMENTUM),
        scheduler=partial(ConstantLR, factor=1.0),
    )
    with isolate_rng():
        torch.manual_seed(0)
        images = retuning_set(data.unpoisoned_set, data.attacks)
        quiet_trainer(max_epochs=_EPOCHS).fit(module, DataLoader(images, _BATCH_SIZE, shuffle=True))
    return worst_asr(measure(module, data.scoring_set, data.attacks))


def retuning_set(train: Images, attacks: Sequence[Attack]) -> Images:
    """Random training images, of which a few for each attack have its trigger and its label."""
    indices = torch.randperm(len(train))[:_IMAGES]
    images, labels = train.load(indices), train.labels[indices]
    true = labels.clone()
    for attack in attacks:
        targets = attack.targets_of(true, int(train.labels.max()) + 1)
        eligible = attack.applies_to(true) & (targets != true) & (labels == true)
        chosen = eligible.nonzero()[:_POISONS, 0]
        images[chosen], labels[chosen] = attack.trigger(images[chosen]), targets[chosen]
    return ArrayImages(images, labels)
