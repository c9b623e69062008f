"""The default's step: unlearning a bank of δ that ascend while the weights descend."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ibau_lightning.data.pool import Pool
from ibau_lightning.minimax.hypergradient import Hypergradient
from ibau_lightning.minimax.losses import Batch
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.ranks import from_first_rank
from ibau_lightning.training.context import FitContext, Weights
from ibau_lightning.training.step import Parts, Step
from ibau_lightning.tuned.kernels import frozen
from ibau_lightning.unlearning.bank_search import BankSearch, as_bank_search
from ibau_lightning.unlearning.budget import Budget, strength_limits
from ibau_lightning.unlearning.candidates import Candidates
from ibau_lightning.unlearning.images import ScreenedImages
from ibau_lightning.unlearning.loss import AnchoredLoss
from ibau_lightning.unlearning.problem import UnlearningProblem
from ibau_lightning.unlearning.settings import Settings


class UnlearningStep(Step):
    """Takes one simultaneous step on  min_θ max_δ  E L(f_θ(x ⊕ δ), f_original(x)).

    The expectation is over the images x that screening passed, and over δ drawn from the bank.
    Either part may be the paper's instead: one δ then makes up the bank, or the budget leaves the
    paper's loss alone.

    The keys of `fit.state`:
        bank: The columns of `Candidates`.
        strength: The multiplier that the accuracy budget allows.
        mean_weights: A moving average of the trainable parameters, within the round.
        selection, detector: The results of the latest screening.
    """

    search: BankSearch

    def __init__(
        self,
        fit: FitContext,
        parts: Parts,
        settings: Settings,
        accuracy_budget: float,
        screen: bool,
        trusted: Pool | None,
    ) -> None:
        self._settings, self._budget = settings, Budget(fit, accuracy_budget)
        self._is_ours = isinstance(parts.loss, AnchoredLoss)
        self._ascends_loss = self._is_ours and isinstance(parts.search, BankSearch)
        fit.images = fit.images.split(settings.most_images)[0]
        with evaluating(fit.model):
            self._images = ScreenedImages(fit, screen and self._is_ours, trusted)
        labels = torch.cat([pool.labels for pool in (fit.images, trusted) if pool])
        first, self._highest_strength = strength_limits(accuracy_budget, labels, fit.num_classes)
        fit.state.setdefault("strength", first)
        super().__init__(fit, parts._replace(search=as_bank_search(parts.search)))
        self._images.resume()

    def __call__(self, problem: UnlearningProblem) -> None:  # type: ignore[override]
        fit = self.fit

        # Trigger inversion fills the bank before the first step.
        if problem.step_in_round == 0:
            self._renew_bank(problem)
        bank = bank_in(fit.state, self.search)

        # L on one batch, with some δ from the bank. One backward pass gives ∇_δ L and ∇_θ L.
        rows = self.search.draw(problem, bank, self._deltas_wanted(problem))
        drawn = bank.take(rows)
        batch = self.loss(problem, drawn, fit.original)
        gradient = self._hypergradient(problem, batch, drawn)

        # δ ← project(δ + α ∇_δ L), for the δ that were drawn.
        self.search.ascend(problem, bank, rows, gradient.delta_gradient)

        # θ ← θ − β ∇ψ. The noise of the steps costs accuracy too, so a tight budget shortens them.
        if isinstance(fit.optimizer, WhitenedMomentum) and self._is_ours:
            fit.optimizer.pace = min(1, problem.strength) ** 0.5
        fit.descend(gradient.direct + gradient.indirect)
        self._average_weights(problem)

    def problem(self, generator: torch.Generator | None = None) -> UnlearningProblem:
        fit, images = self.fit, self._images
        return UnlearningProblem(
            **vars(replace(super().problem(generator), clean=images.distilled)),
            teacher_logits=images.teacher_logits,
            flagged=images.flagged,
            strength=fit.state["strength"],
            steps_per_round=fit.schedule.steps_per_round,
            steps_left=fit.total_steps - fit.progress.step,
            total_steps=fit.schedule.rounds * fit.schedule.steps_per_round,
        )

    def mean_weights(self) -> Weights:
        # Long steps scatter the weights around a far better mean, toward which the run then ends.
        return self.fit.state.get("mean_weights", {})

    def after_step(self) -> None:
        """Between rounds, it screens the images and keeps the budget."""
        fit, mean_weights = self.fit, self.mean_weights()
        if not (fit.between_rounds and self._is_ours):
            return
        if self._images.wants_another_look and 1 - fit.remaining >= self._settings.first_screening:
            self._images.screen(mean_weights)
        if fit.remaining <= 0.5:  # Earlier, the loss of accuracy says little about the end.
            logits, strength = fit.held_out_logits(mean_weights), fit.state["strength"]
            highest, may_go_back = self._highest_strength, self._may_go_back
            fit.state["strength"] = self._budget.steer(logits, strength, highest, may_go_back)

    def finish(self) -> None:
        fit = self.fit
        fit.state["mean_weights"] = {}
        if self._images.wants_another_look and "detector" not in fit.state:
            self._images.screen({})
        logits = self._budget.settle(fit.held_out_logits(), self._may_go_back)
        self._images.calibrate_detector(logits)

    @property
    def _may_go_back(self) -> bool:
        """Toward the original weights. That would revive the backdoors that screening has found."""
        return self._is_ours and not (self.fit.progress.stopped_by_guard or self._images.flagged)

    def _hypergradient(
        self, problem: UnlearningProblem, batch: Batch, drawn: Candidates
    ) -> Hypergradient:
        """The bank ascends L itself, so L is also the inner objective of the indirect term.

        That term is taken at the end of a round, when δ has ascended longest. It leaves out the δ
        that stand still, since those do not respond to θ.
        """
        if not (self._ascends_loss and (delta_terms := batch.delta_terms)):
            return self.hypergradient(problem, batch.loss, drawn)

        def inner(deltas: Tensor) -> Tensor:
            moving = deltas.where(drawn.moving[:, None, None, None], deltas.detach())
            return -delta_terms(self.unsplit, moving)

        steps_to_end = problem.steps_per_round - 1 - problem.step_in_round
        return self.hypergradient(
            replace(problem, step_in_round=steps_to_end), batch.loss, drawn, inner
        )

    def _renew_bank(self, problem: UnlearningProblem) -> None:
        state = self.fit.state
        earlier = bank_in(state, self.search) if problem.round_index else None
        if "detector" not in state and len(self.fit.images) > len(problem.clean.labels):
            # Triggered images do not mislead an inversion, but the typical ones alone would: they
            # do not match BatchNorm's statistics.
            problem = replace(problem, clean=self.fit.images, teacher_logits=None)
        with frozen(self.fit.model):
            found = self.search(problem, earlier)
        state["bank"] = {name: from_first_rank(rows) for name, rows in found.columns().items()}
        self.log_search(problem, found.take(slice(2)))

    def _deltas_wanted(self, problem: UnlearningProblem) -> int:
        loss = self.loss
        return loss.deltas_wanted(problem) if isinstance(loss, AnchoredLoss) else loss.perturbed

    @torch.no_grad()
    def _average_weights(self, problem: UnlearningProblem) -> None:
        """Over about the last sixth of the round."""
        named = self.fit.model.named_parameters()
        weights = {name: weight for name, weight in named if weight.requires_grad}
        mean = self.mean_weights()
        if problem.step_in_round and mean.keys() == weights.keys():
            rate = min(1, 6 / problem.steps_per_round)
            torch._foreach_lerp_([mean[name] for name in weights], [*weights.values()], rate)
        else:
            self.fit.state["mean_weights"] = {name: w.clone() for name, w in weights.items()}


def needs_bank(parts: Parts) -> bool:
    """Whether any of the parts is the default method's, which only `UnlearningStep` can run."""
    return isinstance(parts.search, BankSearch) or isinstance(parts.loss, AnchoredLoss)


def bank_in(state: Mapping[str, Any], search: BankSearch) -> Candidates:
    return Candidates(**state["bank"], families=search.families)
