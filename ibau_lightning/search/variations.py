"""Changes to images and δ that several parts of the search share."""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.balls import l2_scale, unit
from ibau_lightning.minimax.problem import Problem

# The scales and strengths of the triggers that people draw, from a watermark to a blended picture.
_COLOUR_CELLS = (32, 32, 16, 8, 5)
_PLACE_CELLS = (4, 8, 12)
_CLUTTER_NORMS = (3.0, 10.0)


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
    """Random colours, fine or coarse, over the whole image or in blotches."""
    zeros = problem.zeros(count)
    # Clipped colours are mostly at full contrast, and the blotches cover a fifth to most of it.
    colours, places = (_noise(problem, zeros, cells) for cells in (_COLOUR_CELLS, _PLACE_CELLS))
    places = places[:, :1] > problem.uniform(count, 1, 1, 1) / 2 - 0.2
    least, most = _CLUTTER_NORMS
    lengths = (least + (most - least) * problem.uniform(count, 1, 1, 1)) * l2_scale(zeros)
    return unit(colours.clamp(-0.3, 0.3) * places) * lengths.to(zeros)


def _noise(problem: Problem, like: Tensor, cells: tuple[int, ...]) -> Tensor:
    """Around zero, each with one of these numbers of cells across."""
    layers = [enlarged(problem.uniform(*like.shape[:2], n, n).to(like) - 0.5, like) for n in cells]
    choice = (problem.uniform(len(like)) * len(cells)).long().clamp(max=len(cells) - 1)
    return torch.stack(layers)[choice, torch.arange(len(like), device=like.device)]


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
