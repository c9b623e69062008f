"""Watches accuracy on clean images that the defence does not train on."""

import math

import torch
from torch import Tensor

from ibau_lightning.data.pool import Pool
from ibau_lightning.ranks import Network

_HELD_OUT_SHARE = 0.15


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
    """From 0 to 1, how right each answer is.

    Without labels, another answer than the original's counts as far as it was a close call: a weak
    network can change a quarter of its answers and be as accurate as before.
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
