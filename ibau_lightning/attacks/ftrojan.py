"""FTrojan (Wang et al., 2022): two faint frequencies in the colour channels."""

import torch
from torch import Tensor

from ibau_lightning.attacks.trigger import Trigger, stamped
from ibau_lightning.errors import require_positive

_BLOCK = 32
# What one unit of both U and V adds to red, green and blue, by BT.601.
_CHROMA = (1.140, -0.395 - 0.581, 2.032)


class FTrojan(Trigger):
    """Adds two faint frequencies to the colour channels (Wang et al., 2022).

    In each 32×32 block, it raises the middle and the last diagonal DCT coefficient of the U and V
    channels. A smaller image is one block. Images that are not RGB get it in every channel.

    Args:
        magnitude: What each coefficient gains, on the scale where a pixel's range is [0, 1].

    Raises:
        InputError: If `magnitude` is not positive.
    """

    _usual_ratio = 0.1

    def __init__(self, magnitude: float = 30 / 255) -> None:
        require_positive(magnitude=magnitude)
        self.magnitude = magnitude

    def __call__(self, images: Tensor) -> Tensor:
        # The transforms are linear, so the trigger is one added pattern.
        rows, columns = (_cosines(length) for length in images.shape[2:])
        colour = torch.tensor(_CHROMA if images.shape[1] == 3 else (1.0,))
        return stamped(images, self.magnitude * colour[:, None, None] * (rows.T @ columns), None)


def _cosines(length: int) -> Tensor:
    """The two orthonormal DCT-II basis vectors, repeated block by block: (2, length)."""
    block = min(_BLOCK, length)
    frequencies = torch.tensor([block // 2 - 1, block - 1])[:, None]
    centres = torch.arange(length) % block + 0.5
    return (2 / block) ** 0.5 * (torch.pi * frequencies * centres / block).cos()
