"""What the default's loss needs to know of a step, beyond the paper's problem."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ibau_lightning.minimax.problem import CleanImages, Problem


class Flagged(NamedTuple):
    """The images that screening takes to carry a trigger.

    Attributes:
        targets: The class that each one's trigger leads to.
        corrected: For each, the probabilities that it should have among the other classes.
    """

    images: CleanImages
    targets: Tensor
    corrected: Tensor


@dataclass(frozen=True)
class UnlearningProblem(Problem):
    """A `Problem` with the state of screening, of the accuracy budget and of the schedule.

    Attributes:
        teacher_logits: The original network's logits for the images in `clean`, if they are known.
        strength: The multiplier that the accuracy budget allows on the perturbations; 1 is usual.
        steps_left: This step and all that follow it.
        total_steps: The length of one whole schedule.
    """

    teacher_logits: Tensor | None = None
    flagged: Flagged | None = None
    strength: float = 1.0
    steps_per_round: int = 1
    steps_left: int = 1
    total_steps: int = 1
