"""Changes to images and δ that several parts of the search share."""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.balls import l2_scale, unit
from ibau_lightning.minimax.problem import Problem

# The scales and strengths of triggers that people draw: a watermark, a blended picture, stripes.
# In cells down and across.
_COLOUR_CELLS = ((32, 32), (32, 32), (16, 16), (8, 8), (5, 5), (1, 12), (12, 1))
_PLACE_CELLS = ((1, 1), (4, 4), (8, 8), (12, 12))
_CLUTTER_NORMS = (3.0, 10.0)
_GREY_SHARE = 0.35


def enlarged(coarse: Tensor, like: Tensor) -> Tensor:
    """Bicubic, as matrix products: CUDA has no deterministic gradient for `interpolate`."""
    sides = zip(coarse.shape[2:], like.shape[2:], strict=True)
    rows, columns = (_spline(knots, side, like.device, like.dtype) for knots, side in sides)
    return rows @ coarse @ columns.T


def blurred(images: Tensor, cells: int) -> Tensor:
    """Only what a grid of so many cells across can show, up to scale."""
    rows, columns = (_spline(cells, side, images.device, images.dtype) for side in images.shape[2:])
    return enlarged(rows.T @ images @ columns, images)


@cache
def _spline(knots: int, length: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        ones = torch.eye(knots)[None, None]
        weights = F.interpolate(ones, (length, knots), mode="bicubic", align_corners=True)
        return weights[0, 0].to(device, dtype)


def clutter(problem: Problem, count: int) -> Tensor:
    """Random colours or greys, fine or coarse, over the whole image or in blotches."""
    zeros = problem.zeros(count)
    colours, places = (_noise(problem, zeros, cells) for cells in (_COLOUR_CELLS, _PLACE_CELLS))
    grey, level, strength = problem.uniform(3, count, 1, 1, 1).to(zeros)
    colours = colours.where(grey > _GREY_SHARE, colours[:, :1])
    # Clipped, the colours are mostly at full contrast. The blotches cover a tenth or more.
    places = places[:, :1] - places[:, :1].mean((2, 3), keepdim=True) > level / 2 - 0.25
    places |= ~places.any((2, 3), keepdim=True)
    least, most = _CLUTTER_NORMS
    lengths = (least + (most - least) * strength) * l2_scale(zeros)
    return unit(colours.clamp(-0.3, 0.3) * places) * lengths


def _noise(problem: Problem, like: Tensor, grids: tuple[tuple[int, int], ...]) -> Tensor:
    """Around zero, each on one of these grids."""
    coarse = (problem.uniform(*like.shape[:2], *grid).to(like) - 0.5 for grid in grids)
    choice = (problem.uniform(len(like)) * len(grids)).long().clamp(max=len(grids) - 1)
    layers = torch.stack([enlarged(each, like) for each in coarse])
    return layers[choice, torch.arange(len(like), device=like.device)]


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
