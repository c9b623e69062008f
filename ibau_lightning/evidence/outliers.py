"""How far a class lies outside the spread of the same network's other classes."""

from typing import NamedTuple

import torch
from torch import Tensor

# Of a normal distribution, in median absolute deviations.
_STANDARD_DEVIATION = 1.48


class Yardstick(NamedTuple):
    """For each value, the middle and the spread of the others."""

    middle: Tensor
    spread: Tensor

    @classmethod
    def of(cls, values: Tensor, peers: int, least_spread: float) -> "Yardstick":
        """By the first `peers`. A handful can agree by chance, so `least_spread` is added."""
        itself = torch.eye(len(values), peers, dtype=torch.bool, device=values.device)
        others = values[:peers].expand(len(values), -1).masked_fill(itself, torch.nan)
        middle = others.nanquantile(0.5, 1)
        spread = _STANDARD_DEVIATION * (others - middle[:, None]).abs().nanquantile(0.5, 1)
        return cls(middle, spread.hypot(least_spread * middle.clamp(min=1)))

    def typical(self) -> "Yardstick":
        return Yardstick(self.middle.mean(), self.spread.mean())

    def at_least(self, other: "Yardstick") -> "Yardstick":
        return Yardstick(self.middle.maximum(other.middle), self.spread.maximum(other.spread))

    def deviations(self, values: Tensor) -> Tensor:
        return ((values - self.middle) / self.spread).clamp(min=0)
