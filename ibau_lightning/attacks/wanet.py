"""WaNet (Nguyen and Tran, 2021): a slight, smooth warp of the image."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.errors import require_positive


class WaNet(Trigger):
    """Warps by a fixed field. In its noise mode, decoys get a jittered field and keep their label.

    Args:
        strength: The field's mean length, in half pixels; less in images under 32 pixels high.
        grid_size: Control points a side.
        seed: Chooses the field.
    """

    _decoys_per_poison = 2.0

    def __init__(self, strength: float = 0.5, grid_size: int = 4, seed: int = 0) -> None:
        require_positive(strength=strength, grid_size=grid_size)
        generator = torch.Generator().manual_seed(seed)
        control = torch.rand(1, 2, grid_size, grid_size, generator=generator) * 2 - 1
        self._control = control / control.abs().mean() * strength

    def __call__(self, images: Tensor) -> Tensor:
        return self._warped(images, 0)

    def _decoy(self, images: Tensor, others: Tensor, seeds: Tensor) -> Tensor:
        generators = (torch.Generator().manual_seed(seed) for seed in seeds.tolist())
        jitter = torch.stack([torch.rand(*images.shape[2:], 2, generator=g) for g in generators])
        return self._warped(images, 2 * jitter - 1)

    def _warped(self, images: Tensor, jitter: Tensor | int) -> Tensor:
        field = F.interpolate(self._control, images.shape[2:], mode="bicubic", align_corners=True)
        identity = F.affine_grid(torch.eye(2, 3)[None], [1, *images.shape[1:]], align_corners=True)
        shifts = (field.permute(0, 2, 3, 1) + jitter) / max(32, images.shape[2])
        grid = (identity + shifts).clamp(-1, 1).to(images)
        return F.grid_sample(
            images, grid.expand(len(images), -1, -1, -1), align_corners=True
        ).clamp(0, 1)
