"""Random changes to δ and to images, so that unlearning one trigger covers its relatives.

Lengths and norms are those for 3×32×32 images, and scale with the real size.
"""

import torch
from torch import Tensor

from ibau_lightning.minimax.balls import l2_scale, norms, unit
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.minimax.shrinking import is_smooth, low_passed

_STRONGEST_NORM = 8.0
_NOISE_NORM = 5.0


def amplified(problem: Problem, deltas: Tensor) -> Tensor:
    """A found δ is the least that works; the attacker's trigger is stronger."""
    most = (_STRONGEST_NORM * l2_scale(deltas) / norms(deltas.detach())).clamp(1, 100)
    return deltas * most ** problem.uniform(len(deltas), 1, 1, 1)


def noisy(problem: Problem, deltas: Tensor) -> Tensor:
    """Mostly noise, since a search finds only a fragment of a trigger that is broad."""
    noise = torch.empty_like(deltas).normal_(generator=problem.generator)
    # White noise alone would make the network lean on low frequencies, and so on a smooth trigger.
    noise = torch.where(is_smooth(deltas.detach()), low_passed(noise), noise)
    faded, loud = problem.uniform(2, len(deltas), 1, 1, 1) / 2
    noise = unit(noise) * _NOISE_NORM * l2_scale(deltas) * (0.5 + loud)
    return deltas * faded + noise


def shifted(problem: Problem, pixels: Tensor) -> Tensor:
    count, _, height, width = pixels.shape
    lines = []
    for length in (height, width):
        shifts = ((problem.uniform(count, 1) - 0.5) * length / 7).round().long()
        lines.append((torch.arange(length, device=pixels.device) + shifts).clamp(0, length - 1))
    pixels = pixels.gather(2, lines[0][:, None, :, None].expand_as(pixels))
    return pixels.gather(3, lines[1][:, None, None, :].expand_as(pixels))


def shifted_and_mixed(problem: Problem, pixels: Tensor, answers: Tensor) -> tuple[Tensor, Tensor]:
    """More images from a few. No flips: they change the meaning of signs and digits."""
    pixels = shifted(problem, pixels)
    share = (problem.uniform(len(pixels), 1) ** 2 / 2).to(pixels.dtype)
    return pixels.lerp(pixels.roll(1, 0), share[..., None, None]), answers.lerp(
        answers.roll(1, 0), share
    )
