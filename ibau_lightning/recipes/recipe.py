"""What a recipe consists of."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ibau_lightning.minimax.balls import Ball, L2Ball
from ibau_lightning.minimax.indirect import IndirectTerm
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import Search


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What `IBAUModule` uses in place of each argument that the user leaves out.

    The fields are that module's arguments, except for the last two. A part is given as something
    that makes it, so that no two modules share one. It must keep each of its arguments in an
    attribute of the same name, and an optimizer or scheduler must be a class or a `partial` of one,
    so that the recipe can be written out as a config.

    Attributes:
        full_rate_share: Without a scheduler, the share of the steps at the full learning rate.
        held_out: The most images to keep for the guard.
    """

    rounds: int
    steps_per_round: int
    search: Callable[[], Search]
    ball: Callable[[], Ball] = L2Ball
    loss: Callable[[], OuterLoss]
    indirect: Callable[[], IndirectTerm] = IndirectTerm
    optimizer: Callable[[Iterable], Optimizer]
    scheduler: Callable[[Optimizer], LRScheduler] | None = None
    max_accuracy_drop: float | None = 0.15
    full_rate_share: float = 0.0
    held_out: int = 512
