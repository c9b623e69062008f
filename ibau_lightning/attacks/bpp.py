"""BppAttack (Wang et al., 2022): the trigger is a lower colour depth."""

from torch import Tensor

from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.errors import InputError


class Bpp(Trigger):
    """Lowers the colour depth by quantising each channel (Wang et al., 2022).

    In training, as many other images get an unrelated image's rounding error and keep their label,
    so that the network learns the quantisation itself and not just noise.

    Args:
        levels: The number of values that a channel can take.

    Raises:
        InputError: If `levels` is not from 2 to 255.
    """

    _decoys_per_poison = 1.0
    _usual_ratio = 0.1

    def __init__(self, levels: int = 8) -> None:
        if not 2 <= levels < 256:
            raise InputError(f"levels={levels} is not allowed: give a number from 2 to 255.")
        self.levels = levels

    def __call__(self, images: Tensor) -> Tensor:
        return (images * (self.levels - 1)).round() / (self.levels - 1)

    def _decoy(self, images: Tensor, others: Tensor, seeds: Tensor) -> Tensor:
        return (images + self(others) - others).clamp(0, 1)
