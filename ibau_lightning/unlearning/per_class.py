"""The spaces of the δ that every class has, whether or not it stands out."""

import torch
from torch import Tensor

from ibau_lightning.minimax.balls import l2_scale, unit
from ibau_lightning.search.additive import Faint
from ibau_lightning.search.variations import falling, filtered

# Of the radius. Short, since each step sees one image.
_STEP = 0.12


class Broad(Faint):
    """Patterns over the whole image, whose steps fall off with frequency to the power `slope`."""

    def __init__(self, radius: float, slope: float) -> None:
        super().__init__(radius)
        self.slope = slope

    def steer(self, slopes: Tensor) -> Tensor:
        return filtered(slopes, falling(slopes, self.slope))

    def move(self, deltas: Tensor, velocity: Tensor, progress: float) -> Tensor:
        length = _STEP * self.radius * l2_scale(deltas)
        return self.confine(torch.add(deltas, unit(self.steer(velocity)), alpha=length))


def broad_spaces() -> list[Broad]:
    """The finer a pattern, the less of it an honest network can learn to ignore."""
    return [Broad(1.8, 0.5), Broad(2.3, 1.0), Broad(2.8, 1.6)]
