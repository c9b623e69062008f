"""The default's step: unlearning a bank of δ that ascend while the weights descend."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ibau_lightning.minimax.problem import Problem
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.ranks import from_first_rank
from ibau_lightning.training.context import FitContext, Weights
from ibau_lightning.training.step import Parts, Step
from ibau_lightning.tuned.kernels import frozen
from ibau_lightning.unlearning.bank_search import BankSearch, as_bank_search
from ibau_lightning.unlearning.budget import (
    Budget,
    estimate_spent,
    first_strength,
    highest_strength,
)
from ibau_lightning.unlearning.candidates import Candidates
from ibau_lightning.unlearning.loss import AnchoredLoss
from ibau_lightning.unlearning.problem import UnlearningProblem
from ibau_lightning.unlearning.settings import Settings


class UnlearningStep(Step):
    """Takes one simultaneous step on  min_θ max_δ  E L(f_θ(x ⊕ δ), f_original(x)).

    The expectation is over clean images x, and over δ drawn from the bank. Either part may be the
    paper's instead: one δ then makes up the bank, or the budget leaves the paper's loss alone.

    The keys of `fit.state`:
        bank: The columns of `Candidates`.
        strength: The multiplier that the accuracy budget allows.
        mean_weights: The mean of the trainable parameters since the budget's last estimate.
    """

    search: BankSearch

    def __init__(
        self, fit: FitContext, parts: Parts, settings: Settings, accuracy_budget: float
    ) -> None:
        self._is_budgeted = isinstance(parts.loss, AnchoredLoss)
        ceiling = highest_strength(accuracy_budget, fit.images.labels, fit.num_classes)
        self._budget = Budget(
            aim=accuracy_budget * settings.spending,
            estimate=lambda weights: estimate_spent(fit, weights),
            last_interpolation=settings.last_interpolation * self._is_budgeted,
            ceiling=ceiling,
        )
        if not fit.progress.step:
            fit.state["strength"] = min(first_strength(accuracy_budget, len(fit.images)), ceiling)
        super().__init__(fit, parts._replace(search=as_bank_search(parts.search)))

    def __call__(self, problem: UnlearningProblem) -> None:  # type: ignore[override]
        fit = self.fit

        # Each round adds the candidate triggers of a new search to the bank.
        if problem.step_in_round == 0:
            self._renew_bank(problem)
        bank = bank_in(fit.state, self.search)

        # L on one batch, with some δ from the bank. One backward pass gives ∇_δ L and ∇_θ L.
        rows = self.search.draw(problem, bank, self._deltas_wanted(problem))
        drawn = bank.take(rows)
        batch = self.loss(problem, drawn, fit.original)
        gradient = self.hypergradient(problem, batch.loss, drawn)

        # δ ← project(δ + α ∇_δ L), for the δ that were drawn.
        self.search.ascend(problem, bank, rows, gradient.delta_gradient)

        # θ ← θ − β ∇_θ L, where β grows while the clean predictions stay near the original's.
        if isinstance(fit.optimizer, WhitenedMomentum) and batch.drift:
            allowed = problem.strength * (1 + problem.remaining) / 2
            fit.optimizer.observe(batch.drift() / allowed)
        fit.descend(gradient.direct + gradient.indirect)

    def problem(self, generator: torch.Generator | None = None) -> UnlearningProblem:
        strength, remaining = self.fit.state["strength"], self.fit.remaining
        shared = vars(super().problem(generator))
        return UnlearningProblem(**shared, strength=strength, remaining=remaining)

    def mean_weights(self) -> Weights:
        # Long steps scatter the weights around a far better mean, toward which the run then ends.
        return self.fit.state.get("mean_weights", {})

    def after_step(self) -> None:
        if self._is_budgeted:
            self._budget.steer(self.fit.progress, self._weights(), self.fit.remaining)

    def finish(self) -> None:
        self._budget.settle(self.fit.progress, self._weights())

    def _renew_bank(self, problem: Problem) -> None:
        state = self.fit.state
        earlier = bank_in(state, self.search) if problem.round_index else None
        with frozen(self.fit.model):
            found = self.search(problem, earlier)
        state["bank"] = {name: from_first_rank(rows) for name, rows in found.columns().items()}
        self.log_search(problem, found.take(slice(2)))

    def _deltas_wanted(self, problem: UnlearningProblem) -> int:
        loss = self.loss
        return loss.deltas_wanted(problem) if isinstance(loss, AnchoredLoss) else loss.perturbed

    def _weights(self) -> dict[str, Tensor]:
        named = self.fit.model.named_parameters()
        return {name: weight for name, weight in named if weight.requires_grad}


def needs_bank(parts: Parts) -> bool:
    """Whether any of the parts is the default method's, which only `UnlearningStep` can run."""
    return isinstance(parts.search, BankSearch) or isinstance(parts.loss, AnchoredLoss)


def bank_in(state: Mapping[str, Any], search: BankSearch) -> Candidates:
    return Candidates(**state["bank"], families=search.families)
