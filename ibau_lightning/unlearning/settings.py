"""The default method's settings, and the three efforts that are instances of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ibau_lightning.efforts import Effort
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import Search
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.unlearning.bank import SpaceSearch
from ibau_lightning.unlearning.loss import AnchoredLoss

# The damping is high, which weakens the preconditioning: steps that spare every clean prediction
# also spare a weak backdoor.
_LONG_STEPS = partial(WhitenedMomentum, lr=0.009, damping=0.2, drift=0.3, tilt=0.3)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of the default method at one effort.

    Attributes:
        rounds: Each round begins with a search.
        steps_per_round: Outer steps after each search.
        search: Makes the inner problem.
        loss: Makes the outer loss.
        optimizer: Makes the optimizer from the parameters.
        full_rate_share: The share of the steps at the full learning rate, which then falls to zero.
        held_out: The most images to keep for the guard and the budget.
        spending: The share of the budget to aim at. The rest is for the error of the estimate.
        last_interpolation: The largest share of the way back to the original weights that a run
            goes after its last step, if it has spent too much.
    """

    rounds: int = 4
    steps_per_round: int = 120
    search: Callable[[], Search] = SpaceSearch
    loss: Callable[[], OuterLoss] = AnchoredLoss
    optimizer: partial = _LONG_STEPS
    full_rate_share: float = 0.0
    held_out: int = 512
    spending: float = 0.75
    last_interpolation: float = 0.2


EFFORTS: dict[Effort, Settings] = {
    # Its 100 steps are too few to recover lost accuracy, so they are short and strongly
    # preconditioned.
    "quick": Settings(
        steps_per_round=25,
        search=partial(SpaceSearch, blind_share=0.15),
        loss=partial(
            AnchoredLoss,
            batch_size=40,
            perturbed=26,
            weight=0.3,
            label_share=0.2,
            noise_share=0.33,
            fading=0.4,
        ),
        optimizer=partial(WhitenedMomentum),
        full_rate_share=1 / 3,
        held_out=192,
        spending=1.0,
        last_interpolation=0.0,
    ),
    "standard": Settings(),
    # At the same rate, the noise of so many steps would use up the budget early.
    "thorough": Settings(
        steps_per_round=500, optimizer=partial(_LONG_STEPS, lr=0.005), held_out=640
    ),
}
