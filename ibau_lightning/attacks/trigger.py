"""What a trigger is."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from ibau_lightning.attacks.workshop import Workshop


class Trigger(ABC):
    """Marks a batch of images. A new trigger needs only `__call__`."""

    # Decoys per poisoned image: near misses that keep their true label.
    _decoys_per_poison: ClassVar[float] = 0.0
    _usual_ratio: ClassVar[float] = 0.2

    @abstractmethod
    def __call__(self, images: Tensor) -> Tensor:
        """A triggered copy of `images`, (N, C, H, W) in [0, 1], on their device."""

    def _prepare(self, workshop: Workshop, target: int | None) -> None:  # noqa: B027
        """Called once before use, for triggers that depend on the data."""

    def _prepare_poisons(self, workshop: Workshop, indices: Tensor) -> None:  # noqa: B027
        """Called once the training images to poison are chosen."""

    def _in_training(self, images: Tensor, indices: Tensor) -> Tensor:
        """The form that the training images at `indices` get, which may be harder to see."""
        return self(images)

    def _decoy(self, images: Tensor, others: Tensor, seeds: Tensor) -> Tensor:
        """Near misses, given an unrelated image and a seed for each image."""
        raise NotImplementedError


def stamped(images: Tensor, pattern: Tensor, mask: Tensor | None) -> Tensor:
    """`pattern` mixed in by `mask`, or added if there is none."""
    if mask is None:
        return (images + pattern.to(images)).clamp(0, 1)
    return images.lerp(pattern.to(images), mask.to(images)).clamp(0, 1)
