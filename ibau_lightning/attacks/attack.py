"""An attack: a trigger, the label it should bring about, and the poisoning that teaches it."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.attacks.workshop import Workshop
from ibau_lightning.data.images import Images, Joined
from ibau_lightning.errors import InputError, require_fraction, require_not_negative

_CLEAN, _POISON, _COVER, _DECOY = range(4)
# In `GroundTruth.triggers`: an untouched image, and a cover image or a decoy.
CLEAN, ALTERED = -1, -2


class Attack:
    """A backdoor attack: a trigger, the class that it should cause, and how training is poisoned.

    A poisoned image gets the trigger and the attacker's label. In a clean-label attack, only images
    of the target class get the trigger, so no label changes.

    Args:
        trigger: The change that marks an image.
        target: The attacker's class, or "next" for an all-to-all attack, which sends class i to
            class i + 1.
        clean_label: Poison only images of the target class, which keep their label.
        sources: The only classes that the trigger is meant for. Only their images are scored.
        covers: The number of cover images for each poisoned one. A cover image carries the trigger
            and keeps its true label.
        cover_classes: The classes of the cover images; by default all that are not `sources`.
        ratio: The share of the training set that is poisoned. The data module's `poison_ratio`
            overrides it, and the default depends on the trigger.

    Raises:
        InputError: If an argument is out of range, or if two contradict each other.

    Example:
        >>> attack = Attack(BadNets(), target=8, ratio=0.05)
        >>> data = PoisonedDataModule("cifar10", attack=attack)
    """

    def __init__(
        self,
        trigger: Trigger,
        target: int | Literal["next"],
        *,
        clean_label: bool = False,
        sources: Sequence[int] | None = None,
        covers: float = 0.0,
        cover_classes: Sequence[int] | None = None,
        ratio: float | None = None,
    ) -> None:
        if target != "next" and not isinstance(target, int):
            raise InputError(f"target={target!r} is not allowed: give a class index or 'next'.")
        if clean_label and target == "next":
            raise InputError("clean_label needs one class to poison: give a class as target.")
        if sources is not None and (not sources or target in sources):
            raise InputError(
                f"sources={list(sources)} is not allowed: give classes other than the target."
            )
        require_not_negative(covers=covers)
        require_fraction(ratio=ratio or 0)
        if cover_classes is not None and not covers:
            raise InputError("cover_classes has no effect without covers: set covers above zero.")
        self.trigger, self.target, self.clean_label = trigger, target, clean_label
        self.sources, self.covers, self.cover_classes = sources, covers, cover_classes
        self.ratio = ratio

    def prepare(self, workshop: Workshop) -> None:
        """Makes a trigger that depends on the data. `PoisonedDataModule` calls this in `setup`.

        Args:
            workshop: The attacker's training set and surrogate network.

        Raises:
            InputError: If a class is out of range, or the trigger changes the images' shape.
        """
        self.check(workshop.num_classes)
        self.trigger._prepare(workshop, None if self.target == "next" else self.target)
        example = torch.full((2, *workshop.shape), 0.5)
        if self.trigger(example).shape != example.shape:
            raise InputError("The trigger changes the shape of the images: keep (N, C, H, W).")

    def check(self, num_classes: int) -> None:
        """Checks that every class that the attack names exists.

        Args:
            num_classes: The number of classes in the data or the network.

        Raises:
            InputError: If the target, a source or a cover class is out of range.
        """
        named = {
            "target": [] if self.target == "next" else [self.target],
            "source": self.sources or [],
            "cover class": self.cover_classes or [],
        }
        for name, classes in named.items():
            for index in classes:
                if not 0 <= index < num_classes:
                    raise InputError(
                        f"{name}={index} is out of range: give a class from 0 to {num_classes - 1}."
                    )

    def targets_of(self, labels: Tensor, num_classes: int) -> Tensor:
        """The labels that the attacker wants.

        Args:
            labels: The images' true labels.
            num_classes: The number of classes, at which an all-to-all attack wraps round.

        Returns:
            One class for each image.
        """
        if self.target == "next":
            return (labels + 1) % num_classes
        return torch.full_like(labels, self.target)

    def applies_to(self, labels: Tensor) -> Tensor:
        """Which images the attacker would trigger. Only those are scored.

        Args:
            labels: The images' true labels.

        Returns:
            One Boolean for each image, which is true unless `sources` leaves its class out.
        """
        return _among(labels, self.sources)

    def poison(self, workshop: Workshop, ratio: float | None, generator: torch.Generator) -> Images:
        """Poisons a copy of the training set.

        Args:
            workshop: The attacker's training set and surrogate network.
            ratio: The share of the images to poison, or None for the attack's own.
            generator: Chooses the images.

        Returns:
            All of the training images, with the labels that the victim learns.

        Raises:
            InputError: If the ratio asks for no image, or for more than the attack can poison.
        """
        clean = workshop.train
        targets = self.targets_of(clean.labels, workshop.num_classes)
        misled = (targets != clean.labels) & self.applies_to(clean.labels)
        order = torch.randperm(len(clean), generator=generator)
        eligible = order[(targets == clean.labels if self.clean_label else misled)[order]]
        ratio = self.ratio if ratio is None else ratio
        if ratio is None:
            ratio = max(self.trigger._usual_ratio, 1 / len(clean))
            if self.clean_label or self.sources:  # The class must still be learned from the rest.
                ratio = min(ratio, (len(eligible) + 1) // 2 / len(clean))
        count = poison_count(ratio, len(clean), len(eligible))
        roles = torch.full((len(clean),), _CLEAN, dtype=torch.uint8)
        roles[eligible[:count]] = _POISON

        def assign(role: int, per_poison: float, allowed: Tensor | bool) -> None:
            rest = ((roles == _CLEAN) & allowed).nonzero()[:, 0]
            rest = rest[torch.randperm(len(rest), generator=generator)]
            roles[rest[: round(count * per_poison)]] = role

        if self.covers:
            assign(_COVER, self.covers, (targets != clean.labels) & self._may_cover(clean.labels))
        assign(_DECOY, self.trigger._decoys_per_poison, True)
        self.trigger._prepare_poisons(workshop, eligible[:count])
        return _Poisoned(clean, self.trigger, roles, targets, order)

    def _may_cover(self, labels: Tensor) -> Tensor:
        if self.cover_classes is None and self.sources:
            return ~self.applies_to(labels)
        return _among(labels, self.cover_classes)


def poison_count(ratio: float, total: int, eligible: int) -> int:
    """The number of images that `ratio` asks for, if from 1 to `eligible` or the ratio is zero."""
    count = round(ratio * total)
    if count > eligible or (ratio > 0 and count == 0):
        raise InputError(
            f"poison_ratio={ratio} asks for {count} of {total} images, but the attack can poison "
            f"from 1 to {eligible}: give a ratio from {1 / total:.3g} to {eligible / total:.3g}."
        )
    return count


def _among(labels: Tensor, classes: Sequence[int] | None) -> Tensor:
    if classes is None:
        return torch.ones_like(labels, dtype=torch.bool)
    return torch.isin(labels, labels.new_tensor(classes))


class GroundTruth(NamedTuple):
    """What the attacker knows about each image of a training set. It is only for scoring.

    Attributes:
        triggers: The index of the attack that poisoned the image, or else `CLEAN` or `ALTERED`.
        labels: The true labels.
    """

    triggers: Tensor
    labels: Tensor


class PoisonedImages(Images):
    """One attack's training set, which knows its poisoned images as those of attack 0."""

    truth: GroundTruth


def ground_truth(images: Images, unpoisoned: Images) -> GroundTruth:
    """The ground truth of a training set that joins one copy of `unpoisoned` for each attack."""
    copies = images.parts if isinstance(images, Joined) and images is not unpoisoned else [images]
    triggers, labels = [], []
    for index, copy in enumerate(copies):
        if copy is unpoisoned:
            truth = GroundTruth(torch.full_like(copy.labels, CLEAN), copy.labels)
        elif isinstance(copy, PoisonedImages):
            truth = copy.truth
        else:
            raise InputError(
                "An attack with its own `poison` method does not say which images it poisons: "
                "give the defender source: train and a contamination rate instead."
            )
        triggers.append(truth.triggers.masked_fill(truth.triggers == 0, index))
        labels.append(truth.labels)
    return GroundTruth(torch.cat(triggers), torch.cat(labels))


class _Poisoned(PoisonedImages):
    """Adds triggers as images are read. Roles are fixed first, so all workers and ranks agree."""

    def __init__(
        self, clean: Images, trigger: Trigger, roles: Tensor, targets: Tensor, partners: Tensor
    ) -> None:
        self.clean, self.trigger, self.roles, self.partners = clean, trigger, roles, partners
        self.labels = torch.where(roles == _POISON, targets, clean.labels)
        others = torch.where(roles == _CLEAN, CLEAN, ALTERED)
        self.truth = GroundTruth(others.masked_fill(roles == _POISON, 0), clean.labels)

    def load(self, indices: Tensor) -> Tensor:
        images, roles = self.clean.load(indices), self.roles[indices]
        marked, decoys = (roles == _POISON) | (roles == _COVER), roles == _DECOY
        if marked.any():
            images[marked] = self.trigger._in_training(images[marked], indices[marked])
        if decoys.any():
            partners = self.partners[indices[decoys]]
            images[decoys] = self.trigger._decoy(
                images[decoys], self.clean.load(partners), partners
            )
        return images
