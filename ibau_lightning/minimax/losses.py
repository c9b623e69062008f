"""The outer level: what the weights descend, given the δ that were found."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning._compat.paths import moved_name
from ibau_lightning.errors import InputError, require_positive
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import Perturbations, Problem
from ibau_lightning.ranks import Network


def __getattr__(name: str) -> Any:
    return moved_name(__name__, name)


class Batch(NamedTuple):
    """One step's images, and what is asked of the network on them.

    Attributes:
        loss: As a function of the δ that were drawn.
        drift: Not used. An `OuterLoss` written for an earlier release may give it.
        delta_terms: The terms of `loss` that depend on δ, through the given network.
    """

    loss: Loss
    drift: Callable[[], Tensor] | None = None
    delta_terms: Callable[[Network, Tensor], Tensor] | None = None


class OuterLoss(ABC):
    """Draws one batch, and gives its loss as a function of the current δ."""

    def __init__(self, batch_size: int, perturbed: int) -> None:
        require_positive(batch_size=batch_size, perturbed=perturbed)
        if perturbed > batch_size:
            raise InputError(f"perturbed={perturbed} exceeds batch_size={batch_size}: lower it.")
        self.batch_size = batch_size
        self.perturbed = perturbed

    @abstractmethod
    def __call__(self, problem: Any, found: Any, original: Network) -> Batch:
        """`original` is the network as it was before the first step."""

    def fitted(self, problem: Problem, steps: int) -> Self:
        """This loss with what it needs to know of the original network, for so many steps."""
        return self


class PerturbedCrossEntropy(OuterLoss):
    """The paper's H: the mean cross-entropy of f(x + δ).

    Args:
        batch_size: Images in a step.
        perturbed: How many of them get δ; all by default.
        clip: Keep x + δ inside [0, 1].
        in_order: Take the batches in the loader's order, from the first in each round, and not at
            random. Which images of a batch get δ is still random.
    """

    def __init__(
        self,
        *,
        batch_size: int = 100,
        perturbed: int | None = None,
        clip: bool = True,
        in_order: bool = False,
    ) -> None:
        super().__init__(batch_size, batch_size if perturbed is None else perturbed)
        self.clip = clip
        self.in_order = in_order

    def __call__(self, problem: Problem, found: Perturbations, original: Network) -> Batch:
        pixels, labels = self._batch(problem)

        def loss(deltas: Tensor) -> Tensor:
            changed = found.apply(pixels[: self.perturbed], deltas, self.clip)
            logits = problem.network(torch.cat([changed, pixels[self.perturbed :]]))
            return F.cross_entropy(logits, labels)

        return Batch(loss)

    def _batch(self, problem: Problem) -> tuple[Tensor, Tensor]:
        if not self.in_order:
            return problem.draw(self.batch_size)
        pixels, labels = problem.stored(problem.step_in_round, self.batch_size)
        order = problem.shuffled(self.batch_size)
        return pixels[order], labels[order]
