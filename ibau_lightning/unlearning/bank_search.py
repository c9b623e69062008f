"""What the default's step asks of a search, and how the paper's search answers to that."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import UNTARGETED, Problem, Search
from ibau_lightning.unlearning.candidates import Candidates, Family


class BankSearch(Search):
    """A search that keeps many δ, of which each outer step draws some and moves them on.

    Attributes:
        families: The spaces that `Candidates.kinds` counts through.
    """

    families: Sequence[Family] = ()

    @abstractmethod
    def __call__(self, problem: Problem, earlier: Candidates | None) -> Candidates:
        """Returns the bank for this round, with its best δ first."""

    @abstractmethod
    def draw(self, problem: Problem, found: Candidates, count: int) -> Tensor:
        """Returns the rows of the bank that one outer step unlearns; at most `count` of them."""

    def ascend(self, problem: Problem, found: Candidates, rows: Tensor, gradients: Tensor) -> None:
        """Moves those rows, in place, up the outer loss's `gradients`. By default they stay."""
        return


class _Single(BankSearch):
    """A search for one additive δ, such as `GradientAscent`, whose result is the whole bank."""

    def __init__(self, search: Search) -> None:
        self._search = search

    def __call__(self, problem: Problem, earlier: Candidates | None) -> Candidates:
        deltas = self._search(problem, earlier).deltas
        targets = torch.full((len(deltas),), UNTARGETED, device=deltas.device)
        return Candidates.additive(deltas, targets, deltas.new_ones(len(deltas)))

    def fitted(self, problem: Problem) -> Self:
        return type(self)(self._search.fitted(problem))

    def draw(self, problem: Problem, found: Candidates, count: int) -> Tensor:
        return torch.arange(min(count, len(found.kinds)), device=found.kinds.device)

    def inner_loss(self, problem: Problem, found: Candidates) -> Loss:
        return self._search.inner_loss(problem, found)


def as_bank_search(search: Search) -> BankSearch:
    return search if isinstance(search, BankSearch) else _Single(search)
