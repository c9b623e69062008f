"""WaNet (Nguyen and Tran, 2021): a slight, smooth warp of the image."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.errors import require_positive


class WaNet(Trigger):
    """A slight, smooth warp of the image by one fixed field (Nguyen and Tran, 2021).

    In training, twice as many other images get a randomly jittered field and keep their label
    ("noise mode"), so that the network learns this warp and not just any warp.

    Args:
        strength: The mean displacement, in half pixels. It is less in images under 32 pixels high.
        grid_size: The number of control points on each side.
        seed: Chooses the field.

    Raises:
        InputError: If `strength` or `grid_size` is not positive.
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
