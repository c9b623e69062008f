"""What the default's loss needs to know of a step, beyond the paper's problem."""

from dataclasses import dataclass

from ibau_lightning.minimax.problem import Problem


@dataclass(frozen=True)
class UnlearningProblem(Problem):
    """A `Problem` with the state of the accuracy budget and of the schedule.

    Attributes:
        strength: The multiplier that the accuracy budget allows on the perturbations; 1 is usual.
        remaining: The steps that are left, as a share of one whole schedule.
    """

    strength: float = 1.0
    remaining: float = 1.0
