"""An attack: a trigger, the label it should bring about, and the poisoning that teaches it."""

from typing import Literal

import torch
from torch import Tensor

from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.attacks.workshop import Workshop
from ibau_lightning.data.images import Images
from ibau_lightning.errors import InputError

_CLEAN, _POISON, _DECOY = 0, 1, 2


class Attack:
    """Poisons by adding `trigger` to images and relabelling them.

    Args:
        trigger: What marks an image.
        target: The attacker's class, or "next" for all-to-all: class i becomes i + 1.
    """

    def __init__(self, trigger: Trigger, target: int | Literal["next"]) -> None:
        if target != "next" and not isinstance(target, int):
            raise InputError(f"target={target!r} is not allowed: give a class index or 'next'.")
        self.trigger, self.target = trigger, target

    def _prepare(self, workshop: Workshop) -> None:
        self._check(workshop.num_classes)
        self.trigger._prepare(workshop, None if self.target == "next" else self.target)
        example = torch.full((2, *workshop.shape), 0.5)
        if self.trigger(example).shape != example.shape:
            raise InputError("The trigger changes the shape of the images: keep (N, C, H, W).")

    def _check(self, num_classes: int) -> None:
        if self.target != "next" and not 0 <= self.target < num_classes:
            raise InputError(
                f"target={self.target} is out of range: give a class from 0 to {num_classes - 1}."
            )

    def _targets(self, labels: Tensor, num_classes: int) -> Tensor:
        if self.target == "next":
            return (labels + 1) % num_classes
        return torch.full_like(labels, self.target)

    def _applies_to(self, labels: Tensor) -> Tensor:
        """Which images the attacker would trigger, and so which are scored."""
        return torch.ones_like(labels, dtype=torch.bool)

    def _poison(self, workshop: Workshop, ratio: float, generator: torch.Generator) -> Images:
        clean = workshop.train
        targets = self._targets(clean.labels, workshop.num_classes)
        order = torch.randperm(len(clean), generator=generator)
        eligible = order[(targets != clean.labels)[order]]
        count = poison_count(ratio, len(clean), len(eligible))
        roles = torch.full((len(clean),), _CLEAN, dtype=torch.uint8)
        roles[eligible[:count]] = _POISON
        rest = (roles == _CLEAN).nonzero()[:, 0]
        rest = rest[torch.randperm(len(rest), generator=generator)]
        roles[rest[: round(count * self.trigger._decoys_per_poison)]] = _DECOY
        return _Poisoned(clean, self.trigger, roles, targets, order)


def poison_count(ratio: float, total: int, eligible: int) -> int:
    count = round(ratio * total)
    if count > eligible or (ratio > 0 and count == 0):
        raise InputError(
            f"poison_ratio={ratio} asks for {count} of {total} images, but the attack can poison "
            f"from 1 to {eligible}: give a ratio from {1 / total:.3g} to {eligible / total:.3g}."
        )
    return count


class _Poisoned(Images):
    """Triggers images as they are read, by a plan that no worker or rank can change."""

    def __init__(
        self, clean: Images, trigger: Trigger, roles: Tensor, targets: Tensor, partners: Tensor
    ) -> None:
        self.clean, self.trigger, self.roles, self.partners = clean, trigger, roles, partners
        self.labels = torch.where(roles == _POISON, targets, clean.labels)

    def load(self, indices: Tensor) -> Tensor:
        images = self.clean.load(indices)
        poisons, decoys = self.roles[indices] == _POISON, self.roles[indices] == _DECOY
        if poisons.any():
            images[poisons] = self.trigger(images[poisons])
        if decoys.any():
            partners = self.partners[indices[decoys]]
            images[decoys] = self.trigger._decoy(
                images[decoys], self.clean.load(partners), partners
            )
        return images
