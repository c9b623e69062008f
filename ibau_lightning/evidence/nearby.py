"""Searches a cleaned network for changes near an earlier trigger that still mislead it.

Cleaning may disarm the inverted trigger and leave the real one, which then sends images to other
wrong classes. So these ascents start afresh, and most of them have no target class.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.evidence.findings import Finding
from ibau_lightning.evidence.inversion import JUDGING_IMAGES
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED, Problem
from ibau_lightning.search.ascent import Starts, climb, judge
from ibau_lightning.search.margins import aims_at
from ibau_lightning.search.space import Space

_RANDOM_FILLS = 128
_IMAGES_PER_FILL = 8
_KEPT_FILLS = 2
_IMAGES = 4
# A δ counts as local if this share of its energy lies in at most this share of the image.
_LOCAL_ENERGY = 0.8
_LOCAL_AREA = 0.15
_STEP = 0.25


class Paint(Space):
    """Any colours within one region, since a real trigger is often bolder than its inversion."""

    description = "a repainting of the trigger's area"

    def __init__(self, region: Tensor) -> None:
        self._region = region

    def confine(self, deltas: Tensor) -> Tensor:
        return deltas.clamp(-1, 1) * self._region

    def move(self, deltas: Tensor, velocity: Tensor, progress: float) -> Tensor:
        return self.confine(deltas + _STEP * (1 - 2 * progress / 3) * velocity.sign())


def search_nearby(problem: Problem, trigger: Finding, steps: int) -> list[Finding]:
    """Returns the most misleading δ near `trigger`, toward its target and toward any class."""
    space, first = trigger.space, trigger.delta.to(problem.generator.device)[None]
    starts = first
    if space.additive and (region := _region(first)) is not None:
        space, first = Paint(region), first.sign() * region
        # Cleaning flattens the gradient around the old δ, so the restarts lie far from it.
        fills = _most_misleading(
            problem, space, _random_fills(problem, region), _KEPT_FILLS, _IMAGES_PER_FILL
        )
        starts = torch.cat([first, first.abs(), -first.abs(), fills])
    targets = torch.tensor([trigger.target, *[UNTARGETED] * len(starts)], device=starts.device)
    aims = aims_at(targets, problem.num_classes)
    effort = math.ceil(problem.affordable(_IMAGES) / space.images)
    (ended,) = climb(problem, [Starts(space, aims, torch.cat([first, starts]), effort)], steps)
    (worst,) = _most_misleading(
        problem, space, torch.cat([starts, ended.deltas[1:]]), 1, JUDGING_IMAGES
    )
    best = {trigger.target: ended.deltas[0], UNTARGETED: worst}
    return [Finding(space, target, ANY_CLASS, 0.0, delta, 0.0) for target, delta in best.items()]


def _most_misleading(
    problem: Problem, space: Space, deltas: Tensor, count: int, images: int
) -> Tensor:
    anywhere = deltas.new_ones(len(deltas), problem.num_classes, dtype=torch.bool)
    sample = problem.shuffled(len(problem.clean.labels))[:images]
    return deltas[
        judge(problem, Starts(space, anywhere, deltas), sample).margins.topk(count).indices
    ]


def _random_fills(problem: Problem, region: Tensor) -> Tensor:
    """Plain colours, mostly black or white, on random parts of `region`."""
    count = problem.affordable(_RANDOM_FILLS)
    colours = problem.uniform(count, problem.zeros(0).shape[1], 1, 1).round() * 2 - 1
    colours[count // 3 :] = colours[count // 3 :, :1].clone()
    fills = colours.to(region) * region
    for axis in (2, 3):
        taken = region.amax(5 - axis, keepdim=True)
        along = taken.cumsum(axis) / taken.sum()
        trims = (problem.uniform(2, count, 1, 1, 1) - 0.5).clamp(min=0)
        fills = fills * ((along > trims[0]) & (along - 1 / taken.sum() < 1 - trims[1]))
    return fills


def _region(deltas: Tensor) -> Tensor | None:
    """Returns a mask of where δ lies, with a margin; None if it is spread over the image."""
    energy = deltas.square().sum(1, keepdim=True)
    margin = max(1, round(min(energy.shape[2:]) / 32))
    region = F.max_pool2d((energy > energy.mean()).to(energy), 2 * margin + 1, 1, margin)
    local = (energy * region).sum() > _LOCAL_ENERGY * energy.sum() and region.mean() <= _LOCAL_AREA
    return region if local else None
