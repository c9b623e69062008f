"""Changes to images and δ that several parts of the search share."""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

# In cycles an image: all that 32 pixels can show. Finer patterns mislead any network.
_FINEST = 23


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


def falling(like: Tensor) -> Tensor:
    """For each entry of `rfft2`, a gain that is inverse to its frequency."""
    return _falling(like.shape[2], like.shape[3], like.device, like.dtype)


@cache
def _falling(height: int, width: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        down = torch.fft.fftfreq(height, 1 / height, dtype=dtype, device=device)[:, None]
        across = torch.fft.rfftfreq(width, 1 / width, dtype=dtype, device=device)
        cycles = torch.hypot(down, across).clamp(min=1)
        return (cycles < _FINEST) / cycles
