"""Crops and flips, as the baselines' papers train with."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.data.pool import Pool
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.ranks import Network

# Four pixels of 32.
_PADDING_SHARE = 1 / 8
_MIRROR_IMAGES = 256
# Networks for photographs keep over 80% of their predictions, and those for signs or digits half.
_MIRROR_AGREEMENT = 0.72


def cropped(problem: Problem, pixels: Tensor) -> Tensor:
    """A random window, of the same size, on each image inside a black border."""
    for axis in (2, 3):
        side = pixels.shape[axis]
        margin = round(side * _PADDING_SHARE)
        padded = F.pad(pixels.movedim(axis, 3), (margin, margin))
        starts = (problem.uniform(len(pixels), 1, 1, 1) * (2 * margin + 1)).long()
        places = starts + torch.arange(side, device=pixels.device)
        pixels = padded.gather(3, places.expand(*padded.shape[:3], side)).movedim(3, axis)
    return pixels


def flipped(problem: Problem, pixels: Tensor) -> Tensor:
    return pixels.where(problem.uniform(len(pixels), 1, 1, 1) < 0.5, pixels.flip(3))


@torch.no_grad()
def mirrors_keep_meaning(network: Network, clean: Pool) -> bool:
    """Whether the network mostly gives a mirrored image the prediction that it gives the image."""
    parts = clean.pixels(slice(_MIRROR_IMAGES)).split(32)
    alike = [network(part).argmax(1) == network(part.flip(3)).argmax(1) for part in parts]
    return bool(torch.cat(alike).float().mean() > _MIRROR_AGREEMENT)
