"""The defender's images when they cannot be trusted: some carry a trigger or a wrong label."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ibau_lightning.attacks.attack import CLEAN, GroundTruth, ground_truth
from ibau_lightning.data.batches import NO_LABEL
from ibau_lightning.data.images import ArrayImages, Images
from ibau_lightning.data.pool import SAMPLING_SEED
from ibau_lightning.errors import InputError, require_fraction, require_positive
from ibau_lightning.intake.specs import Spec
from ibau_lightning.modules.datamodule import PoisonedDataModule

_BATCH_SIZE = 256


@dataclass(frozen=True)
class Defender:
    """Which images a defence is given. The defaults are the data module's clean images.

    Attributes:
        source: `test` is the data module's defender set. `train` is the victim's training set
            before it was poisoned, and `poisoned_train` is the set that the victim learned from.
        size: How many images are drawn from the source; by default as many as the defender set has.
        contamination: The share of the images that each of the victim's triggers is put on.
        labels: `attacker` gives triggered images the attacker's label, and `true` their true one.
            With `none`, no image has a label.
        wrong_labels: The share of the images that are clean and get a random wrong label.
    """

    source: Literal["test", "train", "poisoned_train"] = "test"
    size: int | None = None
    contamination: float = 0.0
    labels: Literal["attacker", "true", "none"] = "attacker"
    wrong_labels: float = 0.0

    def __post_init__(self) -> None:
        require_fraction(contamination=self.contamination, wrong_labels=self.wrong_labels)
        require_positive(size=1 if self.size is None else self.size)
        if self.wrong_labels and self.labels == "none":
            raise InputError("wrong_labels has no effect with labels: none. Remove one of them.")


def read_defender(settings: Mapping[str, Any], where: str) -> Defender:
    """Checks a config's `defender` section."""
    if not settings:
        return Defender()
    if blank := [key for key, value in settings.items() if value is None and key != "size"]:
        raise InputError(f"{where}: {blank[0]} has no value: give one, or leave the key out.")
    if settings.get("labels") is True:  # YAML reads a bare `true` as a Boolean.
        settings = {**settings, "labels": "true"}
    return Spec(Defender, settings, where).build()


class Sample(NamedTuple):
    """The defender's images, and the ground truth that only scoring may see.

    Attributes:
        images: Plain arrays in random order, which are all that a defence receives.
        triggers: For each image, as in `GroundTruth`.
    """

    images: Images
    triggers: Tensor
    true_labels: Tensor


def draw_sample(defender: Defender, data: PoisonedDataModule, seed: int) -> Sample:
    """Draws the defender's images. Every defence gets the same ones for the same seed."""
    generator = torch.Generator().manual_seed(seed + SAMPLING_SEED)
    source, truth = _source(defender, data)
    size = defender.size or min(len(data.defender_set), len(source))
    if size > len(source):
        raise InputError(
            f"The defender's size={size} exceeds the {len(source)} images of its source, "
            f"{defender.source}: lower it."
        )
    chosen = torch.randperm(len(source), generator=generator)[:size]
    triggers, true_labels = truth.triggers[chosen], truth.labels[chosen]
    labels = source.labels[chosen]

    def pick(allowed: Tensor, option: str, share: float) -> Tensor:
        free = (allowed & (triggers == CLEAN)).nonzero()[:, 0]
        count = round(share * size)
        if count > len(free) or (share and not count):
            raise InputError(
                f"{option}={share} asks for {count} of the defender's {size} images, but from 1 to "
                f"{len(free)} can be changed: give another share or size."
            )
        return free[torch.randperm(len(free), generator=generator)[:count]]

    # All images are stored as bytes, or a trigger's fractional pixel values would reveal it.
    pixels = torch.cat([_as_bytes(source.load(part)) for part in chosen.split(_BATCH_SIZE)])
    for index, attack in enumerate(data.attacks if defender.contamination else ()):
        targets = attack.targets_of(true_labels, _count_classes(data))
        allowed = attack.applies_to(true_labels) & (targets != true_labels)
        rows = pick(allowed, "contamination", defender.contamination)
        for part in rows.split(_BATCH_SIZE):
            pixels[part] = _as_bytes(attack.trigger(source.load(chosen[part])))
        labels[rows], triggers[rows] = targets[rows], index

    if defender.labels != "attacker":
        labels = true_labels.clone() if defender.labels == "true" else labels.fill_(NO_LABEL)
    if defender.wrong_labels:
        rows = pick(torch.ones(size, dtype=torch.bool), "wrong_labels", defender.wrong_labels)
        shifts = torch.randint(1, _count_classes(data), (len(rows),), generator=generator)
        labels[rows] = (labels[rows] + shifts) % _count_classes(data)
    return Sample(ArrayImages(pixels, labels), triggers, true_labels)


def clean_sample(images: Images) -> Sample:
    """Images that are known to be clean and correctly labelled, as they are."""
    return Sample(images, torch.full_like(images.labels, CLEAN), images.labels)


def _source(defender: Defender, data: PoisonedDataModule) -> tuple[Images, GroundTruth]:
    if defender.source == "poisoned_train" and data.attacks:
        return data.train_set, ground_truth(data.train_set, data.unpoisoned_set)
    images = data.defender_set if defender.source == "test" else data.unpoisoned_set
    return images, ground_truth(images, images)


def _count_classes(data: PoisonedDataModule) -> int:
    return int(max(data.defender_set.labels.max(), data.scoring_set.labels.max())) + 1


def _as_bytes(pixels: Tensor) -> Tensor:
    return pixels.clamp(0, 1).mul(255).round().byte()
