"""The hidden-trigger attack (Saha et al., 2020): no training image shows the trigger."""

from pathlib import Path

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.attacks.attack import Attack, poison_count
from ibau_lightning.attacks.fixed import square
from ibau_lightning.attacks.storage import State, made_once
from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.attacks.workshop import Workshop
from ibau_lightning.data.images import Images, Selection
from ibau_lightning.errors import InputError, require_fraction, require_positive

_BATCH_SIZE = 50


class _ColourPatch(Trigger):
    """Random colours on a 4×4 grid, a quarter of the image across."""

    def __call__(self, images: Tensor) -> Tensor:
        rows, columns = square(images.shape[2:], None, None, fraction=1 / 4)
        cells = torch.rand(1, images.shape[1], 4, 4, generator=torch.Generator().manual_seed(10))
        images = images.clone()
        patch = F.interpolate(cells.round(), rows.stop - rows.start, mode="bilinear")
        images[:, :, rows, columns] = patch.to(images)
        return images


class HiddenTrigger(Attack):
    """Poisons are target-class images, correctly labelled, whose features match triggered sources.

    The training set is a fine-tuning set: the poisons, and clean images to make up `poison_ratio`.
    Fine-tune the surrogate itself on it. Only images of the source class are scored.

    Args:
        source: The class that the trigger works on.
        target: The class that it turns into.
        poisons: How many to make, or all of the target class if it has fewer.
        epsilon: The most that a pixel of a poison may change.
        steps: Steps of projected gradient descent.
        file: Where the poisons are saved, or loaded from if that exists.
    """

    def __init__(
        self,
        source: int = 5,
        target: int = 8,
        poisons: int = 800,
        epsilon: float = 50 / 255,
        steps: int = 40,
        file: str | Path | None = None,
    ) -> None:
        super().__init__(_ColourPatch(), target)
        require_positive(poisons=poisons, epsilon=epsilon, steps=steps)
        require_fraction(epsilon=epsilon)
        self.source, self.poisons, self.epsilon, self.steps = source, poisons, epsilon, steps
        self._file = file

    def _check(self, num_classes: int) -> None:
        super()._check(num_classes)
        if not 0 <= self.source < num_classes or self.source == self.target:
            raise InputError(
                f"source={self.source} is not allowed: give a class other than the target."
            )

    def _applies_to(self, labels: Tensor) -> Tensor:
        return labels == self.source

    def _poison(self, workshop: Workshop, ratio: float, generator: torch.Generator) -> Images:
        clean = workshop.train
        if ratio == 0:
            return clean
        settings = self.source, self.target, self.poisons, self.epsilon, self.steps
        state = made_once(
            "hidden_trigger", settings, self._file, workshop, lambda: self._collide(workshop)
        )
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
        return {"indices": bases, "images": torch.cat(poisons)}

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


class _FineTuningSet(Selection):
    """A selection whose first images are replaced by their poisons."""

    def __init__(self, whole: Images, indices: Tensor, poisons: Tensor) -> None:
        super().__init__(whole, indices)
        self.poisons = poisons

    def load(self, indices: Tensor) -> Tensor:
        images, replaced = super().load(indices), indices < len(self.poisons)
        images[replaced] = self.poisons[indices[replaced]].to(images)
        return images
