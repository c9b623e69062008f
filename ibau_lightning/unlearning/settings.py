"""What each effort puts in the place of the parts that a user leaves out."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ibau_lightning.efforts import Effort
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import Search
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.unlearning.bank import SpaceSearch
from ibau_lightning.unlearning.loss import AnchoredLoss

# Little whitened: what spares every clean answer spares a weak backdoor too.
_LONG_STEPS = partial(WhitenedMomentum, lr=0.009, damping=0.2, drift=0.3, tilt=0.3)


class Recipe(NamedTuple):
    """The settings of one effort.

    Attributes:
        full_rate_share: Of the steps. The rate then falls to zero.
        held_out: The most images to keep for the guard and the budget.
        spending: The share of the budget to aim at. The rest is for the error of the estimate.
        last_retreat: The furthest that an overspent run goes back toward the original at its end.
    """

    steps_per_round: int
    search: Callable[[], Search] = SpaceSearch
    loss: Callable[[], OuterLoss] = AnchoredLoss
    optimizer: partial = _LONG_STEPS
    full_rate_share: float = 0.0
    held_out: int = 512
    spending: float = 0.75
    last_retreat: float = 0.2

    def as_settings(self) -> dict[str, Any]:
        """What it chooses of the settings that a report has always spelled out."""
        kind, arguments = self.optimizer.func, inspect.signature(self.optimizer).parameters
        values = {name: each.default for name, each in arguments.items() if name != "params"}
        optimizer = {"class_path": f"ibau_lightning.optim.{kind.__name__}", "init_args": values}
        return {"steps_per_round": self.steps_per_round, "optimizer": optimizer}


RECIPES: dict[Effort, Recipe] = {
    # Too short to mend what long steps break, so it goes where no clean answer changes.
    "quick": Recipe(
        25,
        partial(SpaceSearch, blind_share=0.15),
        partial(
            AnchoredLoss,
            batch_size=40,
            perturbed=26,
            weight=0.3,
            label_share=0.2,
            noise_share=0.33,
            fading=0.4,
        ),
        partial(WhitenedMomentum),
        full_rate_share=1 / 3,
        held_out=192,
        spending=1.0,
        last_retreat=0.0,
    ),
    "standard": Recipe(120),
    # At the same rate, the noise of so many steps would use up the budget, and δ would fade early.
    "thorough": Recipe(500, optimizer=partial(_LONG_STEPS, lr=0.005), held_out=640),
}
