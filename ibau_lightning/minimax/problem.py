"""What both levels of the minimax work with, and what passes between them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from ibau_lightning.minimax.balls import Ball
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.ranks import Network

UNTARGETED = -1
ANY_CLASS = -1
_COLUMNS = 8  # The fields of `Candidates` that have a row for each δ.
_SMALL_IMAGE = 64 * 64


class CleanImages(Protocol):
    labelled: bool

    @property
    def labels(self) -> Tensor: ...

    @property
    def arrivals(self) -> Tensor: ...

    def pixels(self, index: Tensor | slice) -> Tensor: ...


@dataclass(frozen=True)
class Problem:
    """The network f_θ, the clean set D and the bound on δ, with all randomness in `generator`.

    Attributes:
        remaining: The steps that are left, as a share of one whole schedule.
        plain: The network with its own layers, on this rank alone.
        pressure: How hard the accuracy budget lets the outer loss press; 1 is usual.
    """

    network: Network
    clean: CleanImages
    num_classes: int
    ball: Ball
    generator: torch.Generator
    round_index: int = 0
    remaining: float = 1.0
    plain: Classifier | None = None
    pressure: float = 1.0
    step_in_round: int = 0

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Random clean images and their labels, distinct as far as there are enough."""
        size = len(self.clean.labels)
        index = self.shuffled(size).repeat(-(-count // size))[:count]
        return self.clean.pixels(index), self.clean.labels[index]

    def stored(self, number: int, count: int) -> tuple[Tensor, Tensor]:
        """The batch of that number, in the loader's order. After the last image comes the first."""
        order = self.clean.arrivals.argsort()
        index = order[(number * count + torch.arange(count, device=order.device)) % len(order)]
        return self.clean.pixels(index), self.clean.labels[index]

    def affordable(self, count: int) -> int:
        return affordable(count, self.zeros(0))

    def zeros(self, count: int) -> Tensor:
        example = self.clean.pixels(slice(1))
        return example.new_zeros(count, *example.shape[1:])

    def shuffled(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self.generator, device=self.generator.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.generator.device)


class Family(Protocol):
    """How a kind of δ changes an image."""

    keeps_label: bool

    @property
    def additive(self) -> bool: ...

    def act(self, pixels: Tensor, deltas: Tensor) -> Tensor: ...


class Candidates(NamedTuple):
    """The bank: every δ found so far.

    Attributes:
        deltas: (K, C, H, W).
        kinds: For each δ, its place in the search's `families`.
        targets: The class that each δ leads to, or `UNTARGETED` for any wrong class.
        sources: The only class that it works on, or `ANY_CLASS`.
        weights: How much each looks like a backdoor; 1 or more is sure.
        shares: How much of the unlearning each gets, up to a common factor.
        velocities: The momentum of each one's ascent.
        moving: Whether it goes on ascending. The others keep what the original responded to.
        families: Without any, every δ is added to the pixels.
    """

    deltas: Tensor
    kinds: Tensor
    targets: Tensor
    sources: Tensor
    weights: Tensor
    shares: Tensor
    velocities: Tensor
    moving: Tensor
    families: Sequence[Family] = ()

    @classmethod
    def additive(cls, deltas: Tensor, targets: Tensor, weights: Tensor) -> "Candidates":
        kinds, sources = torch.zeros_like(targets), torch.full_like(targets, ANY_CLASS)
        resting, moving = torch.zeros_like(deltas), torch.ones_like(targets, dtype=torch.bool)
        return cls(deltas, kinds, targets, sources, weights, weights, resting, moving)

    @classmethod
    def joined(cls, groups: Sequence["Candidates"], families: Sequence[Family]) -> "Candidates":
        columns = zip(*(group[:_COLUMNS] for group in groups), strict=True)
        return cls._make([*map(torch.cat, columns), families])

    def take(self, index: Tensor | slice) -> "Candidates":
        columns: Any = self[:_COLUMNS]
        return Candidates._make([*(column[index] for column in columns), self.families])

    def are(self, trait: Literal["additive", "keeps_label"]) -> Tensor:
        """For each δ, whether its family has the trait."""
        has = torch.ones_like(self.kinds, dtype=torch.bool)
        for kind, family in enumerate(self.families):
            has &= (self.kinds != kind) | getattr(family, trait)
        return has

    def act(self, pixels: Tensor, deltas: Tensor, clip: bool = True) -> Tensor:
        """Each image under its row of `deltas`, which stand in for the candidates' own."""
        changed, kinds = perturbed(pixels, deltas, clip), self.kinds[:, None, None, None]
        for kind, family in enumerate(self.families):
            if not family.additive:
                changed = torch.where(kinds == kind, family.act(pixels, deltas), changed)
        return changed


class Search(ABC):
    """The inner level: lines 2 to 5 of Algorithm 1. It keeps no state but what it returns."""

    families: Sequence[Family] = ()
    needs_float32 = False

    @abstractmethod
    def __call__(self, problem: Problem, earlier: Candidates | None) -> Candidates:
        """The bank for this round, with its best δ first."""

    def cost(self, num_classes: int, round_index: int) -> float:
        """About how many images pass the network in that round's search."""
        return 0

    def fitted(self, problem: Problem) -> Self:
        """This search with what it needs to know of the images and the original network."""
        return self

    def draw(self, problem: Problem, found: Candidates, count: int) -> Tensor:
        """The rows of the bank that one outer step unlearns: `count`, or the only one."""
        return found.kinds.new_zeros(1)

    def ascend(self, problem: Problem, found: Candidates, rows: Tensor, slopes: Tensor) -> None:
        """Move those rows, in place, up the outer loss's `slopes`. By default they stay."""
        return

    @abstractmethod
    def inner_loss(self, problem: Problem, found: Candidates) -> Loss:
        """The function of `found.deltas` that the search minimises."""


def affordable(count: int, pixels: Tensor) -> int:
    """Half as many of large images, which cost more and each tell more."""
    return count if pixels.shape[2:].numel() <= _SMALL_IMAGE else (count + 1) // 2


def perturbed(pixels: Tensor, deltas: Tensor, clip: bool = True) -> Tensor:
    return (pixels + deltas).clamp(0, 1) if clip else pixels + deltas


def represented(labels: Tensor, num_classes: int) -> Tensor:
    """For each class, whether it has at least a tenth of an even share of the images."""
    return 10 * num_classes * labels.bincount(minlength=num_classes) >= len(labels)
