"""Adaptive-Blend (Qi et al., 2023): poisons that do not stand apart in the network's features."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.attacks.fixed import Blend
from ibau_lightning.attacks.trigger import stamped
from ibau_lightning.errors import require_fraction, require_positive

_TILES_PER_SIDE = 4


class AdaptiveBlend(Blend):
    """Training shows a random half of a picture's 16 tiles, faintly; the attack uses it whole.

    Args:
        image: A picture file, which is resized to fit; by default a generated one.
        alpha: The picture's share of a triggered image.
        training_alpha: Its share in the tiles of a poison or a cover.
        seed: Chooses the generated picture.
    """

    _usual_ratio = 0.003

    def __init__(
        self,
        image: str | Path | None = None,
        alpha: float = 0.2,
        training_alpha: float = 0.15,
        seed: int = 2,
    ) -> None:
        super().__init__(image, alpha, seed)
        require_fraction(training_alpha=training_alpha)
        require_positive(training_alpha=training_alpha)
        self.training_alpha = training_alpha

    def _in_training(self, images: Tensor, indices: Tensor) -> Tensor:
        count = _TILES_PER_SIDE**2
        generators = (torch.Generator().manual_seed(index) for index in indices.tolist())
        shown = torch.stack([torch.randperm(count, generator=g) < count // 2 for g in generators])
        tiles = shown.float().view(-1, 1, _TILES_PER_SIDE, _TILES_PER_SIDE)
        masks = self.training_alpha * F.interpolate(tiles, images.shape[2:])
        return stamped(images, self._picture(images.shape[1:]), masks)
