"""The outer level: what the weights descend, given the δ that were found."""

import importlib
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import InputError, require_positive
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import Candidates, Problem
from ibau_lightning.ranks import Network


def __getattr__(name: str) -> Any:
    if name != "AnchoredLoss":  # It was released under this path too.
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("ibau_lightning.search").AnchoredLoss


class OuterLoss(ABC):
    """Draws one batch, and gives its loss as a function of the current δ."""

    def __init__(self, batch_size: int, perturbed: int) -> None:
        require_positive(batch_size=batch_size, perturbed=perturbed)
        if perturbed > batch_size:
            raise InputError(f"perturbed={perturbed} exceeds batch_size={batch_size}: lower it.")
        self.batch_size = batch_size
        self.perturbed = perturbed

    @abstractmethod
    def __call__(self, problem: Problem, found: Candidates, original: Network) -> Loss:
        """`original` is the network as it was before the first step."""

    def _choose(self, problem: Problem, found: Candidates, count: int) -> Tensor:
        """One candidate for each perturbed image, in proportion to the shares."""
        chosen = torch.multinomial(found.shares, count, True, generator=problem.generator)
        chosen[-1] = 0  # This round's best is always there, or the indirect term could vanish.
        return chosen

    def _deltas(self, found: Candidates, current: Tensor, chosen: Tensor) -> Tensor:
        return torch.cat([current, found.deltas[found.current :]]).index_select(0, chosen)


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

    def __call__(self, problem: Problem, found: Candidates, original: Network) -> Loss:
        pixels, labels = self._batch(problem)
        chosen = self._choose(problem, found, self.perturbed)

        def loss(current: Tensor) -> Tensor:
            deltas = self._deltas(found, current, chosen)
            changed = found.act(pixels[: self.perturbed], deltas, chosen, self.clip)
            logits = problem.network(torch.cat([changed, pixels[self.perturbed :]]))
            return F.cross_entropy(logits, labels)

        return loss

    def _batch(self, problem: Problem) -> tuple[Tensor, Tensor]:
        if not self.in_order:
            return problem.draw(self.batch_size)
        pixels, labels = problem.stored(problem.step_in_round, self.batch_size)
        order = problem.shuffled(self.batch_size)
        return pixels[order], labels[order]
