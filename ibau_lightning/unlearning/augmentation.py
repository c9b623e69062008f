"""Shifts, mirrors and mixup: mild changes that keep a network from memorising its few images."""

import torch
from torch import Tensor

from ibau_lightning.minimax.problem import Problem

# A class is mirrored if the original recognises this share of its images in a mirror.
_SYMMETRIC = 0.64
_MIRROR_IMAGES = 1024


def draw_shifts(problem: Problem, like: Tensor) -> Tensor:
    """For each image, where each pixel comes from after a shift by up to a fourteenth of a side."""
    count, _, height, width = like.shape
    lines = []
    for length in (height, width):
        shifts = ((problem.uniform(count, 1) - 0.5) * length / 7).round().long()
        lines.append((torch.arange(length, device=like.device) + shifts).clamp(0, length - 1))
    return (lines[0][:, None, :, None] * width + lines[1][:, None, None, :]).flatten(2)


def shifted(images: Tensor, shifts: Tensor) -> Tensor:
    """`shifts` is from `draw_shifts`. The pixels at the edge are repeated."""
    flat = images.flatten(2)
    return flat.gather(2, shifts.expand_as(flat)).view_as(images)


@torch.no_grad()
def mirrorable(problem: Problem) -> Tensor:
    """For each class, whether the network knows it in a mirror too. Most digits and signs fail."""
    index = problem.shuffled(len(problem.clean.labels))[: problem.affordable(_MIRROR_IMAGES)]
    parts = (problem.clean.pixels(part).flip(3) for part in index.split(64))
    mirrored = torch.cat([problem.network(part).argmax(1) for part in parts])
    labels = problem.clean.labels[index]
    kept = labels[mirrored == labels].bincount(minlength=problem.num_classes)
    return kept > _SYMMETRIC * labels.bincount(minlength=problem.num_classes)


def mixed(problem: Problem, pixels: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Mixup: each image is blended with its neighbour, and so is its one-hot label."""
    share = (problem.uniform(len(pixels), 1) ** 2 / 2).to(pixels.dtype)
    blends = pixels.lerp(pixels.roll(1, 0), share[..., None, None])
    return blends, labels.lerp(labels.roll(1, 0), share)
