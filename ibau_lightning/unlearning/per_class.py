"""The space of the universal perturbation that every class has, whether or not it stands out."""

import torch
from torch import Tensor

from ibau_lightning.minimax.balls import l2_scale, unit
from ibau_lightning.search.additive import Faint
from ibau_lightning.search.variations import falling, filtered

# As a share of the radius. Steps are short, since each sees only one image.
_STEP = 0.12


class PerClass(Faint):
    """Patterns over the whole image, whose steps fall with frequency as a photograph does."""

    def __init__(self, radius: float = 2.3) -> None:
        super().__init__(radius)

    def steer(self, gradients: Tensor) -> Tensor:
        return filtered(gradients, falling(gradients))

    def move(self, deltas: Tensor, velocity: Tensor, progress: float) -> Tensor:
        length = _STEP * self.radius * l2_scale(deltas)
        return self.confine(torch.add(deltas, unit(self.steer(velocity)), alpha=length))
