"""The hidden-trigger attack (Saha et al., 2020): no training image shows the trigger."""

import zlib
from pathlib import Path

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ibau_lightning.attacks.attack import CLEAN, Attack, GroundTruth, PoisonedImages, poison_count
from ibau_lightning.attacks.fixed import ColourPatch
from ibau_lightning.attacks.storage import State, load_trigger, made_once, stored_at
from ibau_lightning.attacks.workshop import Workshop
from ibau_lightning.data.images import Images, Selection
from ibau_lightning.errors import InputError, require_fraction, require_positive

_KIND = "hidden_trigger"
_BATCH_SIZE = 50


class _RandomlyPlacedPatch(ColourPatch):
    """A patch whose position is a hash of the image, so that all workers and ranks agree."""

    roams = True

    def __call__(self, images: Tensor) -> Tensor:
        if not self.roams:
            return super().__call__(images)
        patch, images = self._patch(images), images.clone()
        side = patch.shape[-1]
        for image in images:
            draw = zlib.crc32((image * 255).round().byte().cpu().numpy().tobytes())
            rest, top = divmod(draw, image.shape[1] - side + 1)
            left = rest % (image.shape[2] - side + 1)
            image[:, top : top + side, left : left + side] = patch
        return images


class HiddenTrigger(Attack):
    """A clean-label attack in which no training image shows the trigger (Saha et al., 2020).

    The poisoned images belong to the target class and keep their label. They are perturbed until
    their features in the surrogate network match those of source images with a patch.

    The training set becomes a fine-tuning set: the poisoned images, and enough clean ones to give
    `poison_ratio`. The attack works only if the victim is the surrogate itself, fine-tuned on that
    set. Only images of the source class are scored.

    Args:
        source: The class that the trigger works on.
        target: The attacker's class.
        poisons: How many poisoned images to make, or all of the target class if it has fewer.
        epsilon: The most that a pixel of a poisoned image may change, on the scale of [0, 1].
        steps: The number of steps of projected gradient descent.
        file: The file in which the poisoned images are saved. If it exists, it is loaded instead.
        random_position: Put the patch at another position in each image, and not in a corner.

    Raises:
        InputError: If `source` equals `target`, or a number is out of range.
    """

    def __init__(
        self,
        source: int = 5,
        target: int = 8,
        poisons: int = 800,
        epsilon: float = 50 / 255,
        steps: int = 40,
        file: str | Path | None = None,
        random_position: bool = True,
    ) -> None:
        self._patch = _RandomlyPlacedPatch(fraction=1 / 4)
        self._patch.roams = random_position
        super().__init__(self._patch, target, sources=[source])
        require_positive(poisons=poisons, epsilon=epsilon, steps=steps)
        require_fraction(epsilon=epsilon)
        self.source, self.poisons, self.epsilon, self.steps = source, poisons, epsilon, steps
        self._file = file

    def prepare(self, workshop: Workshop) -> None:
        super().prepare(workshop)
        # Saved poisons decide where the patch goes, since a victim has learned from them.
        settings = self.source, self.target, self.poisons, self.epsilon, self.steps
        self._path = stored_at(_KIND, settings, self._file, workshop)
        if self._patch.roams and not self._path.exists():
            self._path = stored_at(_KIND, (*settings, "roams"), self._file, workshop)
        if self._path.exists():
            self._patch.roams = bool(load_trigger(self._path)[1].get("roams", False))

    def poison(self, workshop: Workshop, ratio: float | None, generator: torch.Generator) -> Images:
        clean = workshop.train
        ratio = self.trigger._usual_ratio if ratio is None else ratio
        if ratio == 0:
            return clean
        state = made_once(_KIND, None, self._path, workshop, lambda: self._collide(workshop))
        total = min(len(clean), round(len(state["indices"]) / ratio))
        count = poison_count(ratio, total, len(state["indices"]))
        order = torch.randperm(len(clean), generator=generator)
        others = order[~torch.isin(order, state["indices"][:count])][: total - count]
        return _FineTuningSet(
            clean, torch.cat([state["indices"][:count], others]), state["images"][:count]
        )

    def _collide(self, workshop: Workshop) -> State:
        train = workshop.train
        bases, sources = (
            train.labels.eq(int(c)).nonzero()[:, 0] for c in (self.target, self.source)
        )
        if not len(bases) or not len(sources):
            raise InputError(
                "The training set lacks the source or the target class: choose others."
            )
        bases = bases[torch.randperm(len(bases))][: self.poisons]
        poisons = []
        for indices in bases.split(_BATCH_SIZE):
            with torch.no_grad():
                chosen = sources[torch.randint(len(sources), (len(indices),))]
                wanted = workshop.features(self.trigger(train.load(chosen)))
            poisons.append(self._descend(workshop, train.load(indices), wanted))
        return {
            "indices": bases,
            "images": torch.cat(poisons),
            "roams": torch.tensor(self._patch.roams),
        }

    def _descend(self, workshop: Workshop, bases: Tensor, wanted: Tensor) -> Tensor:
        images, velocity = bases.clone(), torch.zeros_like(bases)
        for step in range(self.steps):
            distances = torch.cdist(workshop.features(images.requires_grad_()), wanted).square()
            # Each poison follows the triggered source that is nearest now, one to one.
            rows, columns = linear_sum_assignment(distances.detach().numpy())
            velocity = (
                0.7 * velocity + torch.autograd.grad(distances[rows, columns].sum(), images)[0]
            )
            images = (
                images.detach() - 0.2 * self.epsilon * (1 - step / self.steps) * velocity.sign()
            )
            images = images.clamp(bases - self.epsilon, bases + self.epsilon).clamp(0, 1)
        return images


class _FineTuningSet(Selection, PoisonedImages):
    """A selection whose first images are replaced by their poisons."""

    def __init__(self, whole: Images, indices: Tensor, poisons: Tensor) -> None:
        super().__init__(whole, indices)
        self.poisons = poisons
        triggers = torch.where(torch.arange(len(indices)) < len(poisons), 0, CLEAN)
        self.truth = GroundTruth(triggers, self.labels)

    def load(self, indices: Tensor) -> Tensor:
        images, replaced = super().load(indices), indices < len(self.poisons)
        images[replaced] = self.poisons[indices[replaced]].to(images)
        return images
