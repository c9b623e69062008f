"""Asks of a cleaned network whether anything like the trigger still misleads it.

Cleaning may disarm the δ that a search finds and leave the real trigger, which then ruins the
answer toward other classes. So these ascents are fresh, and most have no class in mind.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.evidence.contest import JUDGING_IMAGES
from ibau_lightning.evidence.findings import Finding
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED, Problem
from ibau_lightning.search.ascent import Starts, climb, judge
from ibau_lightning.search.margins import aims_at
from ibau_lightning.search.space import Space

_DAUBS = 128
_DAUBED_IMAGES = 8
_BEST_DAUBS = 2
_IMAGES = 4
# A δ has a place if this share of its energy lies in at most this share of the image.
_LOCAL_ENERGY = 0.8
_LOCAL_AREA = 0.15
_STEP = 0.25


class Paint(Space):
    """Any colours at all in one place. The real trigger is often bolder than the δ found."""

    description = "paint in the trigger's place"

    def __init__(self, place: Tensor) -> None:
        self._place = place

    def confine(self, deltas: Tensor) -> Tensor:
        return deltas.clamp(-1, 1) * self._place

    def move(self, deltas: Tensor, velocity: Tensor, progress: float) -> Tensor:
        return self.confine(deltas + _STEP * (1 - 2 * progress / 3) * velocity.sign())


def around(problem: Problem, trigger: Finding, steps: int) -> list[Finding]:
    """The most misleading δ like `trigger`: toward any wrong class, and toward its own."""
    space, first = trigger.space, trigger.delta.to(problem.generator.device)[None]
    starts = first
    if space.additive and (place := _place(first)) is not None:
        space, first = Paint(place), first.sign() * place
        # No gradient leads out of a spot that cleaning has flattened, so the starts are bold.
        daubs = _worst(problem, space, _daubs(problem, place), _BEST_DAUBS, _DAUBED_IMAGES)
        starts = torch.cat([first, first.abs(), -first.abs(), daubs])
    targets = torch.tensor([trigger.target, *[UNTARGETED] * len(starts)], device=starts.device)
    aims = aims_at(targets, problem.num_classes)
    effort = math.ceil(problem.affordable(_IMAGES) / space.images)
    (ended,) = climb(problem, [Starts(space, aims, torch.cat([first, starts]), effort)], steps)
    (worst,) = _worst(problem, space, torch.cat([starts, ended.deltas[1:]]), 1, JUDGING_IMAGES)
    best = {trigger.target: ended.deltas[0], UNTARGETED: worst}
    return [Finding(space, target, ANY_CLASS, 0.0, delta, 0.0) for target, delta in best.items()]


def _worst(problem: Problem, space: Space, deltas: Tensor, count: int, images: int) -> Tensor:
    anywhere = deltas.new_ones(len(deltas), problem.num_classes, dtype=torch.bool)
    sample = problem.shuffled(len(problem.clean.labels))[:images]
    return deltas[
        judge(problem, Starts(space, anywhere, deltas), sample).margins.topk(count).indices
    ]


def _daubs(problem: Problem, place: Tensor) -> Tensor:
    """Plain colours, mostly black or white, on random parts of `place`."""
    count = problem.affordable(_DAUBS)
    colours = problem.uniform(count, problem.zeros(0).shape[1], 1, 1).round() * 2 - 1
    colours[count // 3 :] = colours[count // 3 :, :1].clone()
    daubs = colours.to(place) * place
    for axis in (2, 3):
        taken = place.amax(5 - axis, keepdim=True)
        along = taken.cumsum(axis) / taken.sum()
        trims = (problem.uniform(2, count, 1, 1, 1) - 0.5).clamp(min=0)
        daubs = daubs * ((along > trims[0]) & (along - 1 / taken.sum() < 1 - trims[1]))
    return daubs


def _place(deltas: Tensor) -> Tensor | None:
    """Where δ lies, with a rim; None if it is spread out."""
    energy = deltas.square().sum(1, keepdim=True)
    rim = max(1, round(min(energy.shape[2:]) / 32))
    place = F.max_pool2d((energy > energy.mean()).to(energy), 2 * rim + 1, 1, rim)
    local = (energy * place).sum() > _LOCAL_ENERGY * energy.sum() and place.mean() <= _LOCAL_AREA
    return place if local else None
