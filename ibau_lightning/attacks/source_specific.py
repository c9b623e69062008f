"""TaCT (Tang et al., 2021): a patch that works on one class only."""

from collections.abc import Sequence

from ibau_lightning.attacks.attack import Attack
from ibau_lightning.attacks.fixed import ColourPatch


class SourceSpecific(Attack):
    """A coloured patch that sends only one class to the target (TaCT; Tang et al., 2021).

    The training set has as many cover images as poisoned ones. They teach the network to ignore the
    patch on other classes.

    Args:
        source: The class that the trigger works on, and the only one that is scored.
        target: The attacker's class.
        cover_classes: Classes that carry the patch in training and keep their label.

    Raises:
        InputError: If `source` equals `target`.
    """

    def __init__(
        self, source: int = 1, target: int = 0, cover_classes: Sequence[int] = (5, 7)
    ) -> None:
        patch = ColourPatch(fraction=3 / 16)
        super().__init__(patch, target, sources=[source], covers=1, cover_classes=cover_classes)
