"""What each effort puts in the place of the parts that a user leaves out."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ibau_lightning.efforts import Effort
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import Search
from ibau_lightning.modules.base import OptimizerFactory
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.search import AnchoredLoss, SpaceSearch


class Recipe(NamedTuple):
    """Attributes:
    full_rate_share: Of the steps. The rate then falls to zero.
    held_out: The most images to keep for the guard and the budget.
    """

    steps_per_round: int
    search: Callable[[], Search] = SpaceSearch
    loss: Callable[[], OuterLoss] = AnchoredLoss
    # Long steps, and little whitened: what spares every clean answer spares a weak backdoor too.
    optimizer: OptimizerFactory = partial(WhitenedMomentum, lr=0.01, damping=0.2, drift=0.5)
    full_rate_share: float = 0.0
    held_out: int = 384


RECIPES: dict[Effort, Recipe] = {
    # Too short to mend what long steps break, so it goes where no clean answer changes.
    "quick": Recipe(
        25,
        partial(SpaceSearch, blind_share=0.15),
        partial(
            AnchoredLoss, perturbed=28, weight=0.3, label_share=0.2, noise_share=0.33, fading=0.4
        ),
        WhitenedMomentum,
        full_rate_share=1 / 3,
        held_out=192,
    ),
    "standard": Recipe(150),
    "thorough": Recipe(700),
}
