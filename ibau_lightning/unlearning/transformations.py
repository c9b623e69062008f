"""Ordinary image transformations: RandAugment's family, with hue, gamma, resolution and warps.

A trigger can be any such transformation, and no added pattern imitates one.
"""

import random
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torchvision.transforms.v2 import InterpolationMode
from torchvision.transforms.v2 import functional as TF

from ibau_lightning.minimax.problem import Problem
from ibau_lightning.ranks import across_ranks
from ibau_lightning.search.variations import enlarged

# At its full magnitude, a transformation must leave the original this share of its predictions.
_PRESERVED = 0.6


def _affine(pixels: Tensor, **changes: Any) -> Tensor:
    still = {"angle": 0.0, "translate": [0.0, 0.0], "scale": 1.0, "shear": [0.0, 0.0]}
    return TF.affine(pixels, **still | changes, interpolation=InterpolationMode.BILINEAR)


def _coarsened(pixels: Tensor, magnitude: float) -> Tensor:
    """Pixelated if the magnitude is positive, and otherwise blurred."""
    size = [*pixels.shape[2:]]
    small = TF.resize(pixels, [max(1, round(side * (1 - abs(magnitude) / 2))) for side in size])
    mode = InterpolationMode.NEAREST if magnitude > 0 else InterpolationMode.BILINEAR
    return TF.resize(small, size, mode)


def _warped(pixels: Tensor, magnitude: float) -> Tensor:
    chance = random.Random(magnitude)
    knots = pixels.new_tensor([chance.gauss() for _ in range(32)]).view(1, 2, 4, 4)
    return TF.elastic(pixels, 0.1 * magnitude * enlarged(knots, pixels).permute(0, 2, 3, 1))


# Each takes images and a magnitude from −1 to 1.
TRANSFORMATIONS: Sequence[Callable[[Tensor, float], Tensor]] = (
    lambda x, m: _affine(x, angle=25 * m),
    lambda x, m: _affine(x, shear=[17 * m, 0.0]),
    lambda x, m: _affine(x, shear=[0.0, 17 * m]),
    lambda x, m: _affine(x, scale=1 + m / 4),
    lambda x, m: TF.adjust_brightness(x, 1 + 0.6 * m),
    lambda x, m: TF.adjust_saturation(x, 1 + m),
    lambda x, m: TF.adjust_contrast(x, 1 + 0.7 * m),
    lambda x, m: TF.adjust_sharpness(x, 1 + max(m, 3 * m)),
    lambda x, m: TF.posterize(x, round(5 - 3 * abs(m))),
    lambda x, m: TF.solarize(x, 1 - 0.4 * abs(m)),
    lambda x, m: x.lerp(TF.equalize(x), abs(m) ** 0.5),
    lambda x, m: TF.adjust_hue(x, 0.25 * m),
    lambda x, m: TF.adjust_gamma(x, 2**m),
    _coarsened,
    _warped,
)


def transformed(pixels: Tensor, magnitudes: Sequence[float], seed: int) -> Tensor:
    """Each image under one random transformation, at up to that transformation's magnitude.

    Neighbouring images share a transformation, so the number of operators does not grow with the
    number of images. The ranks divide the work.
    """
    chance = random.Random(seed)
    plan = [
        (kind, sign * magnitude * chance.uniform(0.3, 1))
        for kind, magnitude in enumerate(magnitudes)
        for sign in (1, -1)
    ]
    chance.shuffle(plan)

    def transform(images: Tensor, groups: Tensor) -> Tensor:
        numbers, counts = (each.tolist() for each in groups.unique_consecutive(return_counts=True))
        parts = zip(numbers, images.split(counts), strict=True)
        return torch.cat([_applied(part, *plan[number]) for number, part in parts])

    groups = torch.arange(len(pixels), device=pixels.device) * len(plan) // max(1, len(pixels))
    return across_ranks(transform)(pixels, groups) if len(pixels) else pixels


@torch.no_grad()
def safe_magnitudes(problem: Problem, count: int) -> list[float]:
    """For each transformation, a magnitude from 0 to 1 that leaves the images' classes alone.

    A rotation turns one digit or road sign into another, and so scatters the predictions. A trigger
    changes them too, but all toward one class, and that does not count against it.
    """
    pixels, _ = problem.draw(count)
    before, shares = problem.network(pixels).argmax(1), []
    for kind in range(len(TRANSFORMATIONS)):
        halves = zip(pixels.chunk(2), (1.0, -1.0), strict=True)
        after = problem.network(torch.cat([_applied(x, kind, m) for x, m in halves])).argmax(1)
        changed = after[after != before]
        shares.append(1 - (len(changed) - int(changed.bincount(minlength=1).max())) / count)
    return [min(1, share / _PRESERVED) ** 2 for share in shares]


def _applied(pixels: Tensor, kind: int, magnitude: float) -> Tensor:
    transform = TRANSFORMATIONS[kind]
    if pixels.shape[1] in (1, 3):
        return transform(pixels, magnitude).clamp(0, 1)
    # torchvision knows only grey and colour.
    return transform(pixels.flatten(0, 1)[:, None], magnitude).view_as(pixels).clamp(0, 1)
