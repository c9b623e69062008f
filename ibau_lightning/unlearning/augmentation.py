"""Random changes that leave an image's class as it is.

A network learns to ignore them for next to no accuracy, and with them much of any weak trigger.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ibau_lightning.minimax.balls import l2_scale, norms, unit
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.search.variations import falling, filtered, random_field, random_gains

# The largest ℓ2 norm, for 3×32×32.
_RADIUS = 8.0
# Of the changes, the shares that are made from another image, and from the image's own tones.
_BLENDS, _TONES = 0.2, 0.2
# A δ gets a random filter, or the network would learn to recognise it and cancel its effect.
_JITTER = 0.8
# A search finds a trigger's place better than its content, so this share of sure δ get new content.
_REPAINTED = 0.6


def clutter(problem: Problem, pixels: Tensor) -> Tensor:
    """For each image, what to add to it."""
    if not len(pixels):  # The FFT takes no empty batch.
        return pixels
    between = partial(_between, problem, pixels)
    noise = _noise(problem, pixels, between(0, 1.5))
    noise = noise * (random_field(problem, noise, 4, 4) * between(0, 2)).exp()
    noise = unit(noise) * between(0.3, 1) * _RADIUS * l2_scale(pixels)

    blends = (problem.draw(len(pixels))[0] - pixels) * between(0.1, 0.3)

    # A curve that never falls, so that brighter stays brighter.
    waves, phases = between(2, 25), between(0, 2 * math.pi, pixels.shape[1])
    phases = phases.where(between(0, 1) < 0.5, phases[:, :1])
    tones = torch.sin(pixels * waves + phases) / waves.clamp(min=8)

    kind = between(0, 1)
    return torch.where(kind < _BLENDS, blends, tones.where(kind < _BLENDS + _TONES, noise))


def varied(problem: Problem, deltas: Tensor, suspicion: Tensor) -> Tensor:
    """Each δ changed at random, at its own norm. `suspicion` is from 0 to 1, and broadcasts."""
    between = partial(_between, problem, deltas)
    jittered = filtered(deltas, random_gains(problem, deltas, _JITTER * (1 - suspicion)))
    places = deltas.detach().abs().mean(1, keepdim=True).sqrt()
    repainted = places * _noise(problem, deltas, between(0.5, 4)).sign()
    changed = repainted.where(between(0, 1) < _REPAINTED * suspicion, jittered)
    tiny = 1e-12  # On both sides, or a δ of zero would get no gradient and never leave.
    return changed * ((norms(deltas) + tiny) / (norms(changed) + tiny)).detach()


def _noise(problem: Problem, like: Tensor, slopes: Tensor) -> Tensor:
    """Grey or coloured, with a random spectrum that falls by `slopes`."""
    noise = torch.empty_like(like).normal_(generator=problem.generator)
    noise = noise.where(_between(problem, like, 0, 1) < 0.5, noise[:, :1])
    return filtered(noise, falling(noise, slopes) * random_gains(problem, noise, 1.5))


def _between(problem: Problem, like: Tensor, low: float, high: float, channels: int = 1) -> Tensor:
    return low + (high - low) * problem.uniform(len(like), channels, 1, 1).to(like)
