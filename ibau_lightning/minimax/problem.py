"""What both levels of the minimax work with, and what passes between them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ibau_lightning.minimax.balls import Ball
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.ranks import Network

UNTARGETED = -1
# The weight above which a δ counts as a backdoor.
LIKELY = 0.5
WARP_SHAPE = (2, 4, 4)


class CleanImages(Protocol):
    @property
    def labels(self) -> Tensor: ...

    def pixels(self, index: Tensor | slice) -> Tensor: ...


@dataclass(frozen=True)
class Problem:
    """The network f_θ, the clean set D and the bound on δ, with all randomness in `generator`.

    Attributes:
        quiet_rounds: Rounds since a search last turned up a likely backdoor, or since the start.
        remaining: The steps that are left, as a share of one whole schedule.
        plain: The network with its own layers, on this rank alone.
    """

    network: Network
    clean: CleanImages
    num_classes: int
    ball: Ball
    generator: torch.Generator
    round_index: int = 0
    quiet_rounds: int = 0
    remaining: float = 1.0
    plain: Classifier | None = None

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Random clean images and their labels, distinct as far as there are enough."""
        size = len(self.clean.labels)
        index = self.shuffled(size).repeat(-(-count // size))[:count]
        return self.clean.pixels(index), self.clean.labels[index]

    def zeros(self, count: int) -> Tensor:
        example = self.clean.pixels(slice(1))
        return example.new_zeros(count, *example.shape[1:])

    def shuffled(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self.generator, device=self.generator.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.generator.device)


class Candidates(NamedTuple):
    """The δ found so far, newest first.

    Attributes:
        deltas: (K, C, H, W).
        warps: Control points of a warp that comes before each δ; mostly zero.
        targets: The class that each δ leads to, or `UNTARGETED` for any wrong class.
        weights: How likely each is to be a backdoor, from 0 to 1.
        current: How many, from the front, solve the inner problem of this round. Only these
            respond to θ.
        alarming: Whether this round's search turned up a likely backdoor.
        crowded: Whether there seem to be several, with different targets.
        imprints: Whole pictures that may resemble a trigger.
        imprinted: The class that those lead to.
    """

    deltas: Tensor
    warps: Tensor
    targets: Tensor
    weights: Tensor
    current: int
    alarming: bool = False
    crowded: bool = False
    imprints: Tensor | None = None
    imprinted: int = UNTARGETED

    def take(self, index: Tensor) -> "Candidates":
        columns = self.deltas[index], self.warps[index], self.targets[index], self.weights[index]
        return Candidates(*columns, current=0)

    @classmethod
    def additive(
        cls, deltas: Tensor, targets: Tensor, weights: Tensor, current: int
    ) -> "Candidates":
        return cls(deltas, deltas.new_zeros(len(deltas), *WARP_SHAPE), targets, weights, current)


class Search(ABC):
    """The inner level: lines 2 to 5 of Algorithm 1. It keeps no state but what it returns."""

    @abstractmethod
    def __call__(self, problem: Problem, earlier: Candidates | None) -> Candidates:
        """The δ to unlearn in this round."""

    @abstractmethod
    def inner_loss(self, problem: Problem, found: Candidates) -> Loss:
        """The function of `found.deltas[:found.current]` that the search minimised."""


def perturbed(pixels: Tensor, deltas: Tensor, clip: bool = True) -> Tensor:
    return (pixels + deltas).clamp(0, 1) if clip else pixels + deltas
