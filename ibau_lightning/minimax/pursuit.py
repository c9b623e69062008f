"""Follows up on the δ that are most suspect, in the network as it is now.

A few steps teach a network to ignore one δ and keep the backdoor behind it. That backdoor then no
longer stands out by its size, so only a search that remembers its target and place returns to it.
"""

import torch
from torch.nn import functional as F

from ibau_lightning.minimax.balls import norms, unit
from ibau_lightning.minimax.problem import Candidates, Problem
from ibau_lightning.minimax.shrinking import SMOOTH, WHOLE, Starts, deepen, is_smooth, low_passed

_CELLS = 10


def pursue(problem: Problem, earlier: Candidates, *, count: int, steps: int) -> Candidates:
    """New δ with the targets, places and weights of `count` earlier ones."""
    promise = (earlier.weights * (norms(earlier.deltas).flatten() > 0)).square() + 1e-12
    leads = earlier.take(torch.multinomial(promise, count, True, generator=problem.generator))
    old = leads.deltas
    smooth = is_smooth(old)

    noise = old.new_empty(*old.shape[:2], _CELLS, _CELLS).normal_(generator=problem.generator)
    place = F.avg_pool2d(old.square().mean(1, True), 3, 1, 1)
    fresh = place * F.interpolate(noise, old.shape[2:], mode="bilinear")
    fresh = unit(torch.where(smooth, low_passed(fresh), fresh))
    starts = Starts(leads.targets, torch.where(smooth.flatten(), SMOOTH, WHOLE), fresh)
    return leads._replace(
        deltas=deepen(problem, starts, steps=steps, images=2), warps=torch.zeros_like(leads.warps)
    )
