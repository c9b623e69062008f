"""Universal warps: the one kind of trigger that no additive δ imitates."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.balls import unit
from ibau_lightning.minimax.problem import WARP_SHAPE, Problem
from ibau_lightning.minimax.shrinking import attack_loss, attack_margin, draw_victims

# In units of half the image: under a pixel at 32×32, which no honest class should hinge on.
_LARGEST_SHIFT = 0.05
_STEP = 0.04


def warped(pixels: Tensor, warps: Tensor) -> Tensor:
    """Each image moved by the smooth field through its control points, (N, 2, 4, 4)."""
    field = F.interpolate(warps, pixels.shape[2:], mode="bicubic", align_corners=True)
    unmoved = torch.eye(2, 3, device=pixels.device, dtype=pixels.dtype).expand(len(pixels), 2, 3)
    grid = F.affine_grid(unmoved, list(pixels.shape), align_corners=True) + field.permute(
        0, 2, 3, 1
    )
    return F.grid_sample(pixels, grid, padding_mode="border", align_corners=True)


def seek_warps(problem: Problem, targets: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """For each target, a slight warp that leads there, and how often it lately succeeded."""
    warps = (problem.uniform(len(targets), *WARP_SHAPE).to(problem.zeros(0)) - 0.5) * _STEP
    velocity, success = torch.zeros_like(warps), warps.new_zeros(len(targets))
    for step, index in enumerate(draw_victims(problem, targets, steps).T):
        logits = problem.network(warped(problem.clean.pixels(index), warps.requires_grad_()))
        margins = attack_margin(logits, problem.clean.labels[index], targets)
        (slope,) = torch.autograd.grad(attack_loss(margins).sum(), warps)
        velocity = 0.7 * velocity + unit(slope.nan_to_num(0, 0, 0))
        warps = warps.detach() - _STEP * (1 - 0.7 * step / steps) * unit(velocity)
        warps = warps.clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT)
        success = success.lerp(margins.detach().sigmoid().nan_to_num(0), 0.12)
    return warps, success
