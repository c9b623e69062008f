"""A perturbation space: how its δ act on an image, and how their size is measured."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ibau_lightning._compat.attributes import RenamedAttribute, follow_renamed
from ibau_lightning._compat.paths import moved_name
from ibau_lightning.minimax.balls import norms, unit
from ibau_lightning.minimax.problem import Problem, perturbed

# A step is this share of δ's own length at first, and a third of that at the end.
_STEP = 0.65
# A candidate's weight is this power of its anomaly score, so that an ordinary δ gets almost nothing
# beside a backdoor. The cap keeps the plainest of several backdoors from taking all of the weight.
_POWER = 4
_HIGHEST_WEIGHT = 3.0
# A probability cannot stand out tenfold as a margin can, so above this it gets the highest weight.
_HIGH_PROBABILITY = 0.6


def __getattr__(name: str) -> Any:
    return moved_name(__name__, name)


class InvertedTriggers(NamedTuple):
    """The candidate triggers that trigger inversion found in one space.

    Attributes:
        deltas: (K, C, H, W).
        targets: The class that each δ leads to, or `UNTARGETED`.
        sources: The only class that it works on, or `ANY_CLASS`.
        anomaly_scores: How far it moves the log odds, as a multiple of what is usual in this space.
            In an `ImageSpace` it is the probability of the target.
        usual: For an ascent, that usual gain and the distance to the decision boundary, both in
            log odds.
    """

    deltas: Tensor
    targets: Tensor
    sources: Tensor
    anomaly_scores: Tensor
    usual: Tensor | None = None


class Space(ABC):
    """A kind of trigger to search for: a family of perturbations δ of one size.

    δ is a tensor with the shape of an image. A subclass needs only `confine` to be both unlearned
    and audited. It keeps no state, except what `fitted` gives to a copy.

    Example:
        >>> class Tint(Space):
        ...     def confine(self, deltas):
        ...         return deltas.mean((2, 3), keepdim=True).clamp(-0.1, 0.1).expand_as(deltas)

    Attributes:
        images: Images for each δ in a step of the ascent.
        untargeted: Whether trigger inversion also makes one ascent without a target class.
        anomaly_threshold: The anomaly score from which unlearning treats a δ as a backdoor.
        keeps_label: Whether an image under δ should still get its own class.
        portion: Multiplies a candidate trigger's share of the unlearning.
        description: What a report calls such a δ; by default it gives the space's name.
        least_spread: An audit assumes that classes without a backdoor differ by at least this much
            here, as a share of the distance to the decision boundary.
        clean_deviations: By how many such spreads a class without a backdoor may exceed the rest.
        hides_image: Whether nothing of the image is left under δ, so that it is no trigger.
    """

    images = 1
    untargeted = False
    anomaly_threshold = 5.0
    portion = 1.0
    keeps_label = True
    description = ""
    least_spread = 0.25
    clean_deviations = 3.0
    hides_image = False
    sure = RenamedAttribute("anomaly_threshold")
    honest_deviations = RenamedAttribute("clean_deviations")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        follow_renamed(cls, Space)

    @property
    def name(self) -> str:
        """The space's name in reports: that of its class, in lower case."""
        return type(self).__name__.lower()

    @property
    def additive(self) -> bool:
        """Whether δ is added to the pixels. The ball bounds only such δ."""
        return type(self).act is Space.act

    @abstractmethod
    def confine(self, deltas: Tensor) -> Tensor:
        """Returns each δ of (K, C, H, W), brought to this space's size."""

    def act(self, pixels: Tensor, deltas: Tensor) -> Tensor:
        """Returns each image under its own δ."""
        return perturbed(pixels, deltas)

    def steer(self, gradients: Tensor) -> Tensor:
        """Returns the direction in which each δ should move, given its gradient."""
        return gradients

    def fitted(self, problem: Problem) -> Self:
        """Returns this space with whatever it needs to know of the images and the network."""
        return self

    def variants(self) -> list[Self]:
        """The ways in which an audit ascends in this fitted space. Each class keeps its best δ."""
        return [self]

    def weigh(self, anomaly_scores: Tensor) -> Tensor:
        """Returns how much each δ looks like a backdoor. From 1 it is above the threshold."""
        return ((anomaly_scores / self.anomaly_threshold) ** _POWER).clamp(1e-8, _HIGHEST_WEIGHT)

    def move(self, deltas: Tensor, velocity: Tensor, progress: float) -> Tensor:
        """Takes one step of the ascent. `progress` runs from 0 to 1."""
        length = torch.where(norms(deltas) > 0, _STEP * (1 - 2 * progress / 3) * norms(deltas), 1)
        return self.confine(deltas + length * unit(self.steer(velocity)))


class ImageSpace(Space):
    """δ is itself an image, which replaces all or much of the input, so no gradient leads to it.

    Such a space finds its own δ, and unlearning only asks that they do not give their target.

    Attributes:
        doubtful: The probability of its target from which an audit finds such an image suspicious.
    """

    keeps_label = False
    anomaly_threshold = 0.7
    doubtful = 0.8

    def confine(self, deltas: Tensor) -> Tensor:
        return deltas.clamp(0, 1)

    def weigh(self, anomaly_scores: Tensor) -> Tensor:
        weights = super().weigh(anomaly_scores)
        return weights.masked_fill(anomaly_scores > _HIGH_PROBABILITY, _HIGHEST_WEIGHT)

    def prominence(self, anomaly_scores: Tensor) -> Tensor:
        """Returns how far each result of `find` stands out. From 1 an audit finds it suspicious."""
        return (anomaly_scores / self.doubtful).square()

    @abstractmethod
    def find(self, problem: Problem, steps: int) -> InvertedTriggers | None:
        """Searches this space, with about the work of one class's ascent in each other space."""
