"""The sets that δ is confined to. Every method takes a stack of δ, (K, C, H, W)."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ibau_lightning.errors import require_positive

_REFERENCE_SIZE = 3 * 32 * 32


def norms(stack: Tensor) -> Tensor:
    """The ℓ2 norm of each member, shaped to broadcast against the stack."""
    return torch.linalg.vector_norm(stack, dim=(1, 2, 3), keepdim=True)


def unit(stack: Tensor) -> Tensor:
    return stack / norms(stack).clamp(min=1e-20)


def l2_scale(stack: Tensor) -> float:
    """What turns an ℓ2 norm at 3×32×32 into the same change per pixel at this image size."""
    return math.sqrt(math.prod(stack.shape[1:]) / _REFERENCE_SIZE)


class Ball(ABC):
    """A bound on δ."""

    @abstractmethod
    def project(self, deltas: Tensor) -> Tensor:
        """The nearest point of the set to each δ."""


class L2Ball(Ball):
    """‖δ‖₂ ≤ radius.

    Args:
        radius: The bound for 3×32×32 images. It grows with the square root of the image's size.
    """

    def __init__(self, radius: float = 10.0) -> None:
        require_positive(radius=radius)
        self.radius = radius

    def project(self, deltas: Tensor) -> Tensor:
        return deltas / (norms(deltas) / (self.radius * l2_scale(deltas))).clamp(min=1)


class LinfBall(Ball):
    """‖δ‖∞ ≤ radius.

    Args:
        radius: The largest change of a pixel, whose range is [0, 1].
    """

    def __init__(self, radius: float = 16 / 255) -> None:
        require_positive(radius=radius)
        self.radius = radius

    def project(self, deltas: Tensor) -> Tensor:
        return deltas.clamp(-self.radius, self.radius)


class PixelRange(Ball):
    """The paper's "best efforts": δ may take any pixel to any value."""

    def project(self, deltas: Tensor) -> Tensor:
        return deltas.clamp(-1, 1)
