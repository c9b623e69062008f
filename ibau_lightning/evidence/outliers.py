"""Measures how far a class lies outside the spread of the same network's other classes."""

from typing import NamedTuple

import torch
from torch import Tensor

# The standard deviation of a normal distribution, in median absolute deviations.
_STANDARD_DEVIATION = 1.48


class RobustSpread(NamedTuple):
    """For each value, the median of the others and their robust standard deviation."""

    middle: Tensor
    spread: Tensor

    @classmethod
    def of(cls, values: Tensor, peers: int, least_spread: float) -> "RobustSpread":
        """Uses the first `peers` values. A few can agree by chance, so `least_spread` is added."""
        itself = torch.eye(len(values), peers, dtype=torch.bool, device=values.device)
        others = values[:peers].expand(len(values), -1).masked_fill(itself, torch.nan)
        middle = others.nanquantile(0.5, 1)
        spread = _STANDARD_DEVIATION * (others - middle[:, None]).abs().nanquantile(0.5, 1)
        return cls(middle, spread.hypot(least_spread * middle.clamp(min=1)))

    def typical(self) -> "RobustSpread":
        return RobustSpread(self.middle.mean(), self.spread.mean())

    def at_least(self, other: "RobustSpread") -> "RobustSpread":
        return RobustSpread(self.middle.maximum(other.middle), self.spread.maximum(other.spread))

    def deviations(self, values: Tensor) -> Tensor:
        return ((values - self.middle) / self.spread).clamp(min=0)
