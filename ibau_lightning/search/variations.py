"""Changes to images and δ that several parts of the search share."""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.problem import Problem

# In cycles an image: all that 32 pixels can show. Finer patterns mislead any network.
_FINEST = 23
_MIRROR_IMAGES = 1024
# Of a class's right predictions, the share that must stay right after a flip.
_SYMMETRIC = 0.8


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


def filtered(images: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(images) * gains, images.shape[2:])


def falling(like: Tensor, exponent: Tensor | float) -> Tensor:
    """Gains that fall with the frequency to that power."""
    cycles = torch.hypot(*_cycles(like)).clamp(min=1)
    return cycles**-exponent * (cycles < _FINEST)


def random_gains(problem: Problem, like: Tensor, spread: Tensor | float) -> Tensor:
    """For each image, gains that favour some frequencies and directions. `spread` is of the log."""
    down, across = (each.clamp(-16, 16).round().long() for each in _cycles(like))
    table = random_field(problem, like.new_empty(len(like), 1, 33, 17), 9, 5)
    return (spread * table[:, :, down + 16, across]).exp()


def random_field(problem: Problem, like: Tensor, *knots: int) -> Tensor:
    """For each image, a smooth map of standard normal values."""
    return enlarged(like.new_empty(len(like), 1, *knots).normal_(generator=problem.generator), like)


def _cycles(like: Tensor) -> tuple[Tensor, Tensor]:
    """Down and across, for each entry of `rfft2`."""
    height, width = like.shape[2:]
    down = torch.fft.fftfreq(height, 1 / height, dtype=like.dtype, device=like.device)
    across = torch.fft.rfftfreq(width, 1 / width, dtype=like.dtype, device=like.device)
    return down[:, None], across


def shifted(problem: Problem, pixels: Tensor) -> Tensor:
    count, _, height, width = pixels.shape
    lines = []
    for length in (height, width):
        shifts = ((problem.uniform(count, 1) - 0.5) * length / 7).round().long()
        lines.append((torch.arange(length, device=pixels.device) + shifts).clamp(0, length - 1))
    pixels = pixels.gather(2, lines[0][:, None, :, None].expand_as(pixels))
    return pixels.gather(3, lines[1][:, None, None, :].expand_as(pixels))


def mirrorable(problem: Problem, predictions: Tensor) -> Tensor:
    """For each class, whether the network still recognises it when flipped horizontally.

    That excludes most digits and road signs.
    """
    index = problem.shuffled(len(predictions))[:_MIRROR_IMAGES]
    parts = (problem.clean.pixels(part).flip(3) for part in index.split(64))
    mirrored = torch.cat([problem.network(part).argmax(1) for part in parts])
    labels = problem.clean.labels[index]
    # Without labels every plain prediction counts as right, which no flipped image can match.
    needed = _SYMMETRIC if problem.clean.labelled else _SYMMETRIC**2
    plain, kept = (
        labels[given == labels].bincount(minlength=problem.num_classes)
        for given in (predictions[index], mirrored)
    )
    return kept > needed * plain


def mixed(problem: Problem, pixels: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Mixup: each image is blended with its neighbour, and so is its target distribution."""
    share = (problem.uniform(len(pixels), 1) ** 2 / 2).to(pixels.dtype)
    blends = pixels.lerp(pixels.roll(1, 0), share[..., None, None])
    return blends, targets.lerp(targets.roll(1, 0), share)
