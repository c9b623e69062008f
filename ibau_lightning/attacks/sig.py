"""SIG (Barni et al., 2019): stripes over the whole image, planted without changing a label."""

import torch
from torch import Tensor

from ibau_lightning.attacks.trigger import Trigger, stamped
from ibau_lightning.errors import require_fraction, require_positive


class Sig(Trigger):
    """Vertical stripes over the whole image (Barni et al., 2019).

    It adds amplitude · sin(2π · cycles · column / width). The published attack is clean-label.

    Args:
        amplitude: The largest change of a pixel, whose range is [0, 1].
        cycles: The number of stripes across the image.

    Raises:
        InputError: If a number is not positive, or `amplitude` is above 1.
    """

    def __init__(self, amplitude: float = 40 / 255, cycles: float = 6.0) -> None:
        require_fraction(amplitude=amplitude)
        require_positive(amplitude=amplitude, cycles=cycles)
        self.amplitude, self.cycles = amplitude, cycles

    def __call__(self, images: Tensor) -> Tensor:
        width = images.shape[3]
        phase = 2 * torch.pi * self.cycles * torch.arange(width) / width
        return stamped(images, self.amplitude * phase.sin(), None)
