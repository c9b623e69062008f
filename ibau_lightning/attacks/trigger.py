"""The base class of all triggers."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from ibau_lightning.attacks.workshop import Workshop


class Trigger(ABC):
    """A change to images that activates a backdoor. A subclass needs only `__call__`.

    Example:
        >>> class Darker(Trigger):
        ...     def __call__(self, images):
        ...         return 0.7 * images
        >>> attack = Attack(Darker(), target=0)
    """

    # A decoy is a training image with a similar but wrong trigger, which keeps its true label.
    _decoys_per_poison: ClassVar[float] = 0.0
    _usual_ratio: ClassVar[float] = 0.2

    @abstractmethod
    def __call__(self, images: Tensor) -> Tensor:
        """Adds the trigger to a batch, and leaves the batch itself unchanged.

        Args:
            images: Pixels in [0, 1], of shape (N, C, H, W).

        Returns:
            The triggered images, with the same shape, range and device.
        """

    def _prepare(self, workshop: Workshop, target: int | None) -> None:  # noqa: B027
        """Called once before use, for triggers that depend on the data."""

    def _prepare_poisons(self, workshop: Workshop, indices: Tensor) -> None:  # noqa: B027
        """Called once the training images to poison are chosen."""

    def _in_training(self, images: Tensor, indices: Tensor) -> Tensor:
        """The form that the training images at `indices` get, which may be harder to see."""
        return self(images)

    def _decoy(self, images: Tensor, others: Tensor, seeds: Tensor) -> Tensor:
        """Makes decoys of `images`, given an unrelated image and a seed for each one."""
        raise NotImplementedError


def stamped(images: Tensor, pattern: Tensor, mask: Tensor | None) -> Tensor:
    """`pattern` mixed in by `mask`, or added if there is none."""
    if mask is None:
        return (images + pattern.to(images)).clamp(0, 1)
    return images.lerp(pattern.to(images), mask.to(images)).clamp(0, 1)
