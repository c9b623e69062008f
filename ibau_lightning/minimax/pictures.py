"""Whole pictures in place of x + δ: the limit of a δ with no bound."""

import torch
from torch import Tensor

from ibau_lightning.minimax.balls import unit
from ibau_lightning.minimax.problem import Candidates, Problem
from ibau_lightning.minimax.shrinking import (
    WHOLE,
    WINDOWS,
    attack_margin,
    confinement,
    deepen,
    from_zero,
)

_STEP = 0.15
_MOMENTUM = 0.6
# Honest classes reach about twice the median margin.
_SUSPECT_RATIO = 3.0
_SUSPICION_POWER = 8
_PIECES = 5


def from_pictures(problem: Problem, classes: Tensor, steps: int) -> Candidates:
    """δ cut from the most convincing picture, for triggers that no ascent from zero starts on."""
    pictures, margins = most_convincing(problem, classes, steps)
    best = margins.argmax(0, keepdim=True)
    ratio = margins[best] / margins.median().clamp(min=1e-6)
    weight = (ratio / _SUSPECT_RATIO).clamp(1e-3, 1) ** _SUSPICION_POWER
    regions = problem.shuffled(WINDOWS)[:_PIECES] + 1
    regions[0] = WHOLE
    starts = from_zero(problem, classes[best], regions)
    pieces = confinement(starts.deltas, regions)(starts.deltas + pictures[best] - 0.5)
    deltas = deepen(problem, starts._replace(deltas=unit(pieces)), steps=steps // 3 + 1, images=2)
    return Candidates.additive(deltas, starts.targets, weight.repeat(_PIECES), current=0)


def most_convincing(problem: Problem, targets: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """For each target, the picture with the widest margin, and that margin.

    A trigger has to outvote a whole image, so a picture full of it reaches a margin that no honest
    class does (Wang et al., 2024).
    """
    pictures = problem.zeros(len(targets)).normal_(0.5, 0.05, generator=problem.generator)
    velocity = torch.zeros_like(pictures)
    for step in range(steps):
        margins = attack_margin(problem.network(pictures.requires_grad_()), targets, targets)
        (slope,) = torch.autograd.grad(margins.sum(), pictures)
        velocity = _MOMENTUM * velocity + slope.nan_to_num(0, 0, 0)
        pace = 1 - 0.6 * step / steps
        pictures = (pictures.detach() + _STEP * pace * velocity.sign()).clamp(0, 1)
    return pictures, margins.detach().nan_to_num(0, 0, 0)
