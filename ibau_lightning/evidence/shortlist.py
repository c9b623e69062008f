"""Picks the classes that get an ascent, when there are too many for all.

One forward pass rates every class at once, and a backdoor's target responds even to random noise
that only resembles its trigger.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.problem import Problem
from ibau_lightning.search.ascent import IMAGES_PER_PASS

IMAGES = 128
_CELLS = (32, 16)
# The side of the strong noise's window, as a share of the image's side.
_WINDOW = 0.25
# The strength of the faint noise, as a share of a pixel's range.
_FAINT = 0.04


@torch.no_grad()
def shortlist(problem: Problem, count: int) -> Tensor:
    """The `count` classes that rise most under noise: strong in a window, or faint all over."""
    if count >= problem.num_classes:
        return torch.arange(problem.num_classes, device=problem.generator.device)
    parts = [_rises(problem, part) for part in problem.draw(IMAGES)[0].split(IMAGES_PER_PASS)]
    rises = torch.cat(parts, 1).nan_to_num(0, 0, 0)
    # Some targets rise a little under most noise, and others far under a lucky few.
    signs = torch.cat([rises.mean(1), rises.clamp(min=0).square().mean(1).sqrt()])
    signs = (signs - signs.mean(1, keepdim=True)) / signs.std(1, keepdim=True).clamp(min=1e-12)
    return signs.amax(0).topk(count).indices


def _rises(problem: Problem, pixels: Tensor) -> Tensor:
    """The logits' rise by (kind of noise, image, class), less what lost confidence explains."""
    noise = _noise(problem, pixels)
    changes = (0, noise * _windows(problem, pixels), noise * _FAINT)
    logits = torch.stack([problem.network((pixels + change).clamp(0, 1)) for change in changes])
    logits = logits - logits.mean(2, keepdim=True)
    direction = F.normalize(logits[0], dim=1)
    return logits[1:] - direction * (logits[1:] * direction).sum(2, keepdim=True)


def _noise(problem: Problem, like: Tensor) -> Tensor:
    """Cells of ±1, fine or coarse. Every third image's are grey."""
    noise = torch.empty_like(like)
    for first, cells in enumerate(_CELLS):
        rows = noise[first :: len(_CELLS)]
        signs = problem.uniform(*rows.shape[:2], cells, cells).round() * 2 - 1
        rows.copy_(F.interpolate(signs, like.shape[2:], mode="nearest"))
    noise[::3] = noise[::3, :1].clone()
    return noise


def _windows(problem: Problem, like: Tensor) -> Tensor:
    rows, columns = (
        (torch.arange(side, device=like.device) + 0.5) / side - problem.uniform(len(like), 1, 1)
        for side in like.shape[2:]
    )
    return (rows.abs() < _WINDOW / 2)[..., None] & (columns.abs() < _WINDOW / 2)[..., None, :]
