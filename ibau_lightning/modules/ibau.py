"""I-BAU: adversarial unlearning of backdoors by the implicit hypergradient."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ibau_lightning.efforts import Effort
from ibau_lightning.errors import first_line
from ibau_lightning.minimax import IndirectTerm, L2Ball
from ibau_lightning.minimax.balls import Ball, norms
from ibau_lightning.minimax.hypergradient import (
    Hypergradient,
    Loss,
    hypergradient,
    second_derivative_error,
)
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import Candidates, Problem, Search
from ibau_lightning.minimax.solvers import Solver
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.modules.base import (
    FORMAT_KEY,
    OptimizerFactory,
    SchedulerFactory,
    set_images_per_pass,
)
from ibau_lightning.modules.defence import DefenceModule
from ibau_lightning.modules.migration import upgrade_from_format_1
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.ranks import from_first_rank, sum_over_ranks
from ibau_lightning.search import AnchoredLoss, SpaceSearch
from ibau_lightning.tuned.kernels import frozen

_CALIBRATION_IMAGES = 64


class IBAUModule(DefenceModule):
    """Removes a backdoor from `model`, in place, given a loader of clean images.

    Args:
        model: The suspect network, which returns logits.
        weights: A file to load into it first, read by `load_weights`.
        mean: Per channel, if the network takes normalised images.
        std: See `mean`.
        rounds: Inner searches. Each is one of Lightning's epochs.
        extra_rounds: The most that a run may have beyond `rounds`. None are ever added; only a run
            resumed from a checkpoint of format 1 can have some.
        steps_per_round: Outer steps after each search.
        search: The inner problem; `SpaceSearch` by default.
        ball: The bound on δ; `L2Ball` by default.
        loss: The outer loss; `AnchoredLoss` by default.
        indirect: How the indirect term of the hypergradient is computed.
        optimizer: Makes the outer optimizer from the parameters.
        scheduler: Makes the scheduler, which steps with the optimizer. By default the rate warms
            up, holds, and falls linearly to zero.
        max_accuracy_drop: The loss of held-out accuracy at which the run stops and the last good
            weights return; null for no guard.
        tuned: Use the fastest path that agrees with the plain network.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        weights: str | Path | None = None,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        effort: Effort = "standard",
        accuracy_budget: float = 0.02,
        images_per_pass: int | None = None,
        rounds: int = 4,
        extra_rounds: int = 8,
        steps_per_round: int = 25,
        search: Search | None = None,
        ball: Ball | None = None,
        loss: OuterLoss | None = None,
        indirect: IndirectTerm | None = None,
        optimizer: OptimizerFactory = WhitenedMomentum,
        scheduler: SchedulerFactory | None = None,
        max_accuracy_drop: float | None = 0.15,
        tuned: bool = True,
    ) -> None:
        super().__init__(
            model,
            weights=weights,
            mean=mean,
            std=std,
            rounds=rounds,
            extra_rounds=extra_rounds,
            steps_per_round=steps_per_round,
            optimizer=optimizer,
            scheduler=scheduler,
            max_accuracy_drop=max_accuracy_drop,
            tuned=tuned,
        )
        self.effort, self.accuracy_budget, self.accuracy_spent = effort, accuracy_budget, 0.0
        set_images_per_pass(self, images_per_pass)
        self._search = search or SpaceSearch()
        self._needs_float32 = self._search.needs_float32
        self._ball = ball or L2Ball()
        self._loss = loss or AnchoredLoss()
        self._indirect = indirect or IndirectTerm()

    @property
    def delta(self) -> Tensor | None:
        """The latest round's best δ, (C, H, W) in pixel space; None before the first."""
        return self._progress.method["deltas"][0] if self._progress.method else None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if checkpoint[FORMAT_KEY] == 1:
            upgrade_from_format_1(checkpoint, self._search.families)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self._second_order = self._indirect.steps != 0
        if self._second_order:
            with evaluating(self.model):
                probe = self._clean.pixels(slice(2))
                error = second_derivative_error(self._classifier, probe, self._trainable())
            if self.trainer.strategy.reduce_boolean_decision(error is not None, all=False):
                self._second_order = False
                warnings.warn(
                    f"The network has no second derivative ({error and first_line(error)}), so "
                    "the indirect term of the hypergradient is left out.",
                    stacklevel=2,
                )

    def training_step(self, batch: int, batch_idx: int) -> None:
        step_in_round = self._progress.step % self._steps_per_round
        with self._step() as generator:
            self._calibrate_once(generator)

            # Algorithm 1, lines 2 to 5: the inner maximisation.
            if step_in_round == 0:
                self._solve_inner(self._problem(generator))
            problem, found = self._problem(generator), self._candidates()
            delta = found.deltas[: found.current]

            # Lines 6 and 7: ∇ψ = ∇₂H + (∇δ)ᵀ∇₁H.
            outer = self._loss(problem, found, self._original)
            inner = self._search.inner_loss(problem, found)
            solver = self._indirect.solver_at(step_in_round) if self._second_order else None
            loss, direct, indirect = self._hypergradient(outer, inner, delta, solver)

            # Line 8: θ ← θ − β∇ψ.
            if self._whitened and problem.measured:
                self._whitened.observe(**problem.measured)
            self._descend(direct + indirect)
            self._log_round_mean({"outer_loss": loss, "direct_norm": direct.norm()})
            if solver:
                self._log_round_mean({"indirect_norm": indirect.norm()})

    def _problem(self, generator: torch.Generator) -> Problem:
        step = self._progress.step
        index, step_in_round = divmod(step, self._steps_per_round)
        return replace(
            super()._problem(generator),
            ball=self._ball,
            plain=self._plain,
            round_index=index,
            step_in_round=step_in_round,
            paced=self._whitened is not None,
            headroom=self._whitened.headroom if self._whitened else 1.0,
            remaining=(self._total_steps - step) / (self._rounds * self._steps_per_round),
        )

    def _candidates(self) -> Candidates:
        return Candidates(**self._found(), families=self._search.families)

    def _solve_inner(self, problem: Problem) -> None:
        earlier = self._candidates() if problem.round_index else None
        with frozen(self.model):
            found = self._search(problem, earlier)
        self._progress.method = {
            name: from_first_rank(value) if isinstance(value, Tensor) else value
            for name, value in found._asdict().items()
            if name != "families"
        }
        delta = found.deltas[: found.current]
        with torch.no_grad():
            inner_loss = self._search.inner_loss(problem, found)(delta)
        self._log_round_mean({"inner_loss": inner_loss, "delta_norm": norms(delta).flatten()[0]})

    def _hypergradient(
        self, outer: Loss, inner: Loss, delta: Tensor, solver: Solver | None
    ) -> Hypergradient:
        loss, direct, indirect = hypergradient(outer, inner, delta, self._trainable(), solver)
        direct = sum_over_ranks(direct)
        if solver:
            indirect = self._indirect.trusted(sum_over_ranks(indirect), direct)
        return Hypergradient(loss, direct, indirect)

    @property
    def _whitened(self) -> WhitenedMomentum | None:
        optimizer = self.optimizers(use_pl_optimizer=False)
        return optimizer if isinstance(optimizer, WhitenedMomentum) else None

    def _calibrate_once(self, generator: torch.Generator) -> None:
        if self._whitened and not self._whitened.calibrated:
            problem = self._problem(generator)
            pixels, _ = problem.draw(problem.affordable(_CALIBRATION_IMAGES))
            self._whitened.calibrate(self.model, lambda: self._plain(pixels), generator)
