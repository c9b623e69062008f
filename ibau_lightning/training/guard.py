"""Watches accuracy on clean images that the defence does not train on."""

import math

import torch
from torch import Tensor

from ibau_lightning.data.pool import Pool
from ibau_lightning.ranks import Network

_HELD_OUT_SHARE = 0.15


class Guard:
    """The held-out images, and what the original network made of them.

    Args:
        images: The held-out images.
        original: The network before the first step, in eval mode.
        allowed_drop: The loss of accuracy at which a run must stop; None if it never must.

    Attributes:
        images: The held-out images that count, which are all of them until `keep` is called.
        original_logits: The original network's logits on those.
    """

    def __init__(self, images: Pool, original: Network, allowed_drop: float | None) -> None:
        self.all_images = self.images = images
        self._all_logits = self.original_logits = logits_of(original, images)
        self.allowed_drop = allowed_drop

    def keep(self, mask: Tensor) -> None:
        """Counts only the rows of `all_images` where `mask` is true, or all if it is true nowhere.

        Checkpoints do not hold the mask, so a resumed run must set it again.
        """
        mask = mask.to(self._all_logits.device) | ~mask.any()
        self.images = self.all_images.select(mask)
        self.original_logits = self._all_logits[mask]

    @property
    def original_accuracy(self) -> float:
        return float(self.accuracy(self.original_logits))

    def accuracy(self, logits: Tensor) -> Tensor:
        return are_right(logits, self.images).float().mean()

    def has_lost(self, logits: Tensor, drop: float) -> bool:
        """Whether a network with these logits on `images` has clearly lost more than `drop`."""
        before = are_right(self.original_logits, self.images)
        return has_collapsed(before, credit(logits, self.original_logits, self.images), drop)


def held_out_count(available: int, most: int) -> int:
    return min(most, math.floor(_HELD_OUT_SHARE * available))


@torch.no_grad()
def logits_of(network: Network, images: Pool) -> Tensor:
    return torch.cat([network(pixels) for pixels, _ in images.batches()])


def correct(network: Network, images: Pool) -> Tensor:
    return are_right(logits_of(network, images), images)


def are_right(logits: Tensor, images: Pool) -> Tensor:
    """Whether each image is labelled correctly. NaN logits are never correct."""
    return (logits.argmax(1) == images.labels) & logits.isfinite().all(1)


def credit(logits: Tensor, original: Tensor, images: Pool) -> Tensor:
    """From 0 to 1, how right each prediction is.

    Without labels, a prediction that differs from the original's counts as far as it was a close
    call. A weak network can change a quarter of its predictions and be as accurate as before.
    """
    if images.labelled:
        return are_right(logits, images).float()
    first, second = original.topk(2).values.T
    behind = first - original.gather(1, logits.argmax(1)[:, None])[:, 0]
    return (-behind / (first - second).mean().clamp(min=1e-12)).exp() * logits.isfinite().all(1)


def has_collapsed(before: Tensor, now: Tensor, allowed_drop: float) -> bool:
    """Whether accuracy fell by more than `allowed_drop` plus one standard error.

    Without the margin, two unlucky images would stop a run that has only fifteen to judge by.
    """
    lost = before.float() - now.float()
    margin = lost.std(correction=0) / math.sqrt(len(lost))
    return bool(lost.mean() - margin > allowed_drop)


def too_inaccurate(accuracy: float, num_classes: int) -> bool:
    """Whether a trained network scores so little that the data cannot be what it expects."""
    chance = 1 / num_classes
    return accuracy < chance + 0.3 * (1 - chance)
