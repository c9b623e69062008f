"""Adaptive-Blend (Qi et al., 2023): poisoned images whose features resemble clean ones."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.attacks.fixed import Blend
from ibau_lightning.attacks.trigger import stamped
from ibau_lightning.errors import require_fraction, require_positive

_TILES_PER_SIDE = 4


class AdaptiveBlend(Blend):
    """A blended pattern that is weaker in training than at test time (Qi et al., 2023).

    Each training image shows a random 8 of the pattern's 16 tiles, and a test image shows them all.
    The published attack also has cover images: use `Attack(AdaptiveBlend(), target, covers=1)`.

    Args:
        image: An image file to use as the pattern, resized to fit; by default a generated one.
        alpha: The pattern's opacity at test time.
        training_alpha: Its opacity in the tiles of a poisoned image or a cover image.
        seed: Chooses the generated pattern.

    Raises:
        InputError: If the file cannot be read, or an opacity is not above 0 and at most 1.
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
        return stamped(images, self._pattern(images.shape[1:]), masks)
