"""What both levels of the minimax work with, and what passes between them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from ibau_lightning._compat.paths import moved_name
from ibau_lightning.minimax.balls import Ball
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.ranks import Network

UNTARGETED = -1
ANY_CLASS = -1
_SMALL_IMAGE = 64 * 64


def __getattr__(name: str) -> Any:
    return moved_name(__name__, name)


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
        plain: The network with its own layers, on this rank alone.
    """

    network: Network
    clean: CleanImages
    num_classes: int
    ball: Ball
    generator: torch.Generator
    round_index: int = 0
    plain: Classifier | None = None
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


class Perturbations(Protocol):
    """What the inner level hands to the outer one."""

    @property
    def deltas(self) -> Tensor:
        """(K, C, H, W), the best first."""

    def apply(self, pixels: Tensor, deltas: Tensor, clip: bool = True) -> Tensor:
        """Returns image i under row i mod K of `deltas`, which stand in for this object's own."""


class Additive(NamedTuple):
    """The paper's kind of δ, which is added to the pixels. The paper has one, so K is 1."""

    deltas: Tensor

    def apply(self, pixels: Tensor, deltas: Tensor, clip: bool = True) -> Tensor:
        return perturbed(pixels, deltas.index_select(0, cycled(deltas, len(pixels))), clip)


class Search(ABC):
    """The inner level: lines 2 to 5 of Algorithm 1. It keeps no state but what it returns.

    Attributes:
        needs_float32: Whether the network must not run in lower precision during the search.
    """

    needs_float32 = False

    @abstractmethod
    def __call__(self, problem: Problem, earlier: Any) -> Perturbations:
        """Returns this round's δ. `earlier` is the last round's result, or None in the first."""

    def restored(self, stored: Mapping[str, Tensor]) -> Any:
        """Returns a round's result from its fields, as a checkpoint stores them."""
        return Additive(stored["deltas"])

    def sample(self, problem: Problem, found: Any, count: int) -> Perturbations:
        """Returns the δ for one outer step's `count` perturbed images; by default `found`."""
        return found

    def track(self, problem: Problem, found: Any, used: Any, gradient: Tensor) -> None:
        """May move `found` in place, given ∇₁H at the δ that an outer step `used`."""
        return

    def cost(self, num_classes: int, round_index: int) -> float:
        """Returns about how many images pass the network in that round's search."""
        return 0

    def fitted(self, problem: Problem) -> Self:
        """Returns this search with what it needs to know of the images and the original network."""
        return self

    @abstractmethod
    def inner_loss(self, problem: Problem, found: Any) -> Loss:
        """Returns the function of `found.deltas` that the search minimises."""


def cycled(rows: Tensor, count: int) -> Tensor:
    """Returns `count` indices that run through `rows` again and again."""
    return torch.arange(count, device=rows.device) % len(rows)


def affordable(count: int, pixels: Tensor) -> int:
    """Returns `count`, or half of it for large images, which cost more and each tell more."""
    return count if pixels.shape[2:].numel() <= _SMALL_IMAGE else (count + 1) // 2


def perturbed(pixels: Tensor, deltas: Tensor, clip: bool = True) -> Tensor:
    return (pixels + deltas).clamp(0, 1) if clip else pixels + deltas


def represented(labels: Tensor, num_classes: int) -> Tensor:
    """For each class, whether it has at least a tenth of an even share of the images."""
    return 10 * num_classes * labels.bincount(minlength=num_classes) >= len(labels)
