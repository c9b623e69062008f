"""Slight warps, which no added pattern imitates."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.balls import unit
from ibau_lightning.search.space import Space
from ibau_lightning.search.variations import enlarged

_KNOTS = 4
_VALUES = 2 * _KNOTS**2
# In pixels, as a root mean square. No ordinary class depends on so little.
_SHIFT = 0.3


class Warp(Space):
    """Slight, smooth warps of the image, such as WaNet's.

    Each pixel moves along a smooth field, whose control points are the first 32 values of δ.
    """

    description = "a slight warp"
    # It affects no class without a backdoor, so those hardly differ.
    least_spread = 0.12
    anomaly_threshold = 2.0
    # Many warps open the same backdoor, and each must be met.
    portion = 3.0

    def confine(self, deltas: Tensor) -> Tensor:
        return (unit(deltas) * _SHIFT * _VALUES**0.5).clamp(-1, 1)

    def act(self, pixels: Tensor, deltas: Tensor) -> Tensor:
        # Spelled out, since CUDA has no deterministic gradient for `grid_sample`.
        knots = F.pad(deltas.flatten(1), (0, _VALUES))[:, :_VALUES].view(-1, 2, _KNOTS, _KNOTS)
        for axis, shift in zip((3, 2), enlarged(knots, pixels).split(1, 1), strict=True):
            steps = pixels.diff(dim=axis)
            edge = torch.zeros_like(pixels.narrow(axis, 0, 1))
            ahead, behind = torch.cat([steps, edge], axis), torch.cat([edge, steps], axis)
            pixels = pixels + shift * torch.where(shift >= 0, ahead, behind)
        return pixels.clamp(0, 1)
