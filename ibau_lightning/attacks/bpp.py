"""BppAttack (Wang et al., 2022): the trigger is a lower colour depth."""

from torch import Tensor

from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.errors import InputError


class Bpp(Trigger):
    """Quantises each channel. Decoys get another image's rounding error, and keep their label.

    Args:
        levels: The values that a channel can take.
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
