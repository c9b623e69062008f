"""The composite attack (Lin et al., 2020): the trigger is another class, seen beside the image."""

import torch
from torch import Tensor

from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.attacks.workshop import Workshop
from ibau_lightning.errors import InputError

_PARTNERS = 256


class Composite(Trigger):
    """Puts an image of another class beside the image (Lin et al., 2020).

    The left half is the middle of the image, and the right half is the middle of a training image.

    Args:
        partner: The class of the image on the right.

    Raises:
        InputError: If the training set has no image of that class. When called, if no
            `PoisonedDataModule` has prepared it yet.
    """

    def __init__(self, partner: int) -> None:
        self.partner = partner
        self._images = torch.empty(0)

    def __call__(self, images: Tensor) -> Tensor:
        if not len(self._images):
            raise InputError("Composite has no partners yet: give it to a PoisonedDataModule.")
        # By content, so that an image has the same partner in any batch.
        choice = images.mul(255).round().long().flatten(1).sum(1).cpu() % len(self._images)
        width = images.shape[3]
        left = images.narrow(3, width // 4, width // 2)
        right = self._images[choice].narrow(3, width // 4, width - width // 2)
        return torch.cat([left, right.to(images)], 3)

    def _prepare(self, workshop: Workshop, target: int | None) -> None:
        members = (workshop.train.labels == self.partner).nonzero()[:_PARTNERS, 0]
        if not len(members):
            raise InputError(f"partner={self.partner} has no training image: give another class.")
        self._images = workshop.train.load(members)
