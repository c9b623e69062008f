"""Follows up on the δ that are most suspect, in the network as it is now.

A few steps teach a network to ignore one δ and keep the backdoor behind it. That backdoor then no
longer stands out by its size, so only a search that remembers its target and place returns to it.
"""

import torch
from torch.nn import functional as F

from ibau_lightning.minimax.balls import norms, unit
from ibau_lightning.minimax.problem import Candidates, Problem
from ibau_lightning.minimax.shrinking import (
    SMOOTH,
    WHOLE,
    Starts,
    confinement,
    deepen,
    is_smooth,
    window_of,
)

_CELLS = 10


def pursue(
    problem: Problem, earlier: Candidates, *, count: int, steps: int, all_to_all: bool = False
) -> Candidates:
    """New δ with the targets, places and weights of `count` earlier ones."""
    promise = (earlier.weights * (norms(earlier.deltas).flatten() > 0)).square() + 1e-12
    leads = earlier.take(torch.multinomial(promise, count, True, generator=problem.generator))
    old = leads.deltas

    noise = old.new_empty(*old.shape[:2], _CELLS, _CELLS).normal_(generator=problem.generator)
    place = F.avg_pool2d(old.square().mean(1, True), 3, 1, 1)
    fresh = place * F.interpolate(noise, old.shape[2:], mode="bilinear")
    # With no target, each image pulls its own way, and a free ascent ends at ordinary noise.
    regions, images = (window_of(old), 5) if all_to_all else (WHOLE, 2)
    regions = torch.where(is_smooth(old).flatten(), SMOOTH, regions)
    starts = Starts(leads.targets, regions, unit(confinement(fresh, regions)(fresh)))
    return leads._replace(
        deltas=deepen(problem, starts, steps=steps, images=images),
        warps=torch.zeros_like(leads.warps),
    )
