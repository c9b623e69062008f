"""A perturbation space: how its δ act on an image, and how their size is measured."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ibau_lightning.minimax.balls import norms, unit
from ibau_lightning.minimax.problem import Problem, perturbed

# A step is this share of δ's own length at first, and a third of that at the end.
_STEP = 0.65
# Steep, so that an ordinary δ gets next to nothing beside a backdoor. Capped, so that the
# plainest of several backdoors leaves something for the others.
_POWER = 4
_HIGHEST_WEIGHT = 3.0
# A probability cannot stand out tenfold as a margin can, so beyond this it gets the whole weight.
_ODD = 0.6


class Leads(NamedTuple):
    """What a survey of one space found.

    Attributes:
        targets: The class that each δ leads to, or `UNTARGETED`.
        sources: The only class that it works on, or `ANY_CLASS`.
        standings: What it achieves, as a multiple of what is usual in this space; for a picture,
            the probability of its target.
        usual: Of an ascent: that yardstick, and the way to the decision boundary, in log odds.
    """

    deltas: Tensor
    targets: Tensor
    sources: Tensor
    standings: Tensor
    usual: Tensor | None = None


class Space(ABC):
    """A family of perturbations of one size. δ is a tensor with the shape of an image.

    A subclass needs only `confine`, to be both unlearned and audited. It keeps no state but what
    `fitted` gives to a copy.

    Attributes:
        images: Images for each δ in a step of the ascent.
        untargeted: Whether a survey also makes one ascent with no class in mind.
        sure: The standing at which unlearning treats a δ as a backdoor.
        portion: Multiplies a lead's share of the unlearning.
        description: What a report calls such a δ; by default it gives the space's name.
        least_spread: An audit takes honest classes to differ by at least this much here, as a
            share of the way to the decision boundary.
        honest_deviations: By how many such spreads an honest class may lead the others.
        hides_image: Whether nothing of the image is left under δ, so that it is no trigger.
    """

    images = 1
    untargeted = False
    sure = 5.0
    portion = 1.0
    keeps_label = True
    description = ""
    least_spread = 0.25
    honest_deviations = 3.0
    hides_image = False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @property
    def additive(self) -> bool:
        """Whether δ is added to the pixels. The ball bounds only such δ."""
        return type(self).act is Space.act

    @abstractmethod
    def confine(self, deltas: Tensor) -> Tensor:
        """Each of (K, C, H, W) brought to this space's size."""

    def act(self, pixels: Tensor, deltas: Tensor) -> Tensor:
        """Each image under its own δ."""
        return perturbed(pixels, deltas)

    def steer(self, slopes: Tensor) -> Tensor:
        """The direction to move in, given the gradient."""
        return slopes

    def fitted(self, problem: Problem) -> Self:
        """This space with whatever it needs to know of the images and the network."""
        return self

    def variants(self) -> list[Self]:
        """The ways in which an audit ascends in this fitted space. Each class keeps its best δ."""
        return [self]

    def weigh(self, standings: Tensor) -> Tensor:
        """How much each looks like a backdoor; 1 or more is sure."""
        return ((standings / self.sure) ** _POWER).clamp(1e-8, _HIGHEST_WEIGHT)

    def move(self, deltas: Tensor, velocity: Tensor, progress: float) -> Tensor:
        """One step of the ascent. `progress` runs from 0 to 1."""
        length = torch.where(norms(deltas) > 0, _STEP * (1 - 2 * progress / 3) * norms(deltas), 1)
        return self.confine(deltas + length * unit(self.steer(velocity)))


class PictureSpace(Space):
    """δ is a picture that hides the image, or much of it, so no gradient leads there.

    Such a space finds its own δ, and unlearning only asks that they do not give their target.

    Attributes:
        doubtful: The probability of its target from which an audit doubts a picture.
    """

    keeps_label = False
    sure = 0.7
    doubtful = 0.8

    def confine(self, deltas: Tensor) -> Tensor:
        return deltas.clamp(0, 1)

    def weigh(self, standings: Tensor) -> Tensor:
        return super().weigh(standings).masked_fill(standings > _ODD, _HIGHEST_WEIGHT)

    def prominence(self, standings: Tensor) -> Tensor:
        """How far each of those that `find` gave stands out; from 1 an audit doubts it."""
        return (standings / self.doubtful).square()

    @abstractmethod
    def find(self, problem: Problem, steps: int) -> Leads | None:
        """With about the work of one class's ascent in each other space."""
