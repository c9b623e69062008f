"""A trigger that is small enough to write out in a config."""

import torch
from torch import Tensor

from ibau_lightning.attacks.trigger import Trigger, stamped
from ibau_lightning.errors import InputError, require_fraction, require_positive


class Sticker(Trigger):
    """Pixel values that are stamped at one position, or tiled over the whole image.

    Args:
        pixels: Rows of grey levels, or of lists with a level for each channel, from 0 to 255.
        position: Row and column of its top left pixel; null to repeat it like a tile.
        opacity: From 0 for invisible to 1 for opaque; it must be above 0.

    Raises:
        InputError: If `pixels` or `opacity` is invalid. When called, if the sticker does not fit.

    Example:
        >>> chequer = Sticker([[0, 255], [255, 0]], position=(29, 29))
    """

    def __init__(
        self,
        pixels: list[list[int]] | list[list[list[int]]],
        position: tuple[int, int] | None = None,
        opacity: float = 1.0,
    ) -> None:
        require_fraction(opacity=opacity)
        require_positive(opacity=opacity)
        try:
            levels = torch.tensor(pixels)
        except (TypeError, ValueError):
            levels = torch.empty(0)
        if levels.ndim not in (2, 3) or not levels.numel() or (levels != levels % 256).any():
            raise InputError("pixels is not allowed: give rows of one length, of levels 0 to 255.")
        self.pattern = torch.atleast_3d(levels).permute(2, 0, 1) / 255
        self.position, self.opacity = position, opacity

    def __call__(self, images: Tensor) -> Tensor:
        channels, height, width = images.shape[1:]
        pattern, (top, left) = self.pattern, self.position or (0, 0)
        if self.position is None:
            rows, columns = torch.arange(height), torch.arange(width)
            pattern = pattern[:, rows[:, None] % pattern.shape[1], columns % pattern.shape[2]]
        bottom, right = top + pattern.shape[1], left + pattern.shape[2]
        inside = min(top, left) >= 0 and bottom <= height and right <= width
        if not inside or len(pattern) not in (1, channels):
            raise InputError(
                f"A sticker of {tuple(pattern.shape)} at ({top}, {left}) does not fit images of "
                f"{tuple(images.shape[1:])}: move it, or give it their channels."
            )
        images = images.clone()
        covered = images[:, :, top:bottom, left:right]
        covered.copy_(stamped(covered, pattern, torch.tensor(self.opacity)))
        return images
