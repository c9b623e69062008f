"""I-BAU: adversarial unlearning of backdoors by the implicit hypergradient."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from torch import Tensor, nn

from ibau_lightning._compat.checkpoints import upgrade
from ibau_lightning.efforts import Effort, require_effort
from ibau_lightning.errors import first_line, require_fraction
from ibau_lightning.minimax import IndirectTerm, L2Ball
from ibau_lightning.minimax.balls import Ball, norms
from ibau_lightning.minimax.hypergradient import (
    Hypergradient,
    Loss,
    hypergradient,
    second_derivative_error,
)
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import Candidates, Problem, Search, affordable
from ibau_lightning.minimax.solvers import Solver
from ibau_lightning.models.classifier import evaluating, uncompiled
from ibau_lightning.modules.base import (
    FORMAT_KEY,
    SETTINGS_KEY,
    OptimizerFactory,
    SchedulerFactory,
    set_images_per_pass,
)
from ibau_lightning.modules.defence import PROBE_IMAGES, DefenceModule
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.ranks import across_ranks, from_first_rank, sum_over_ranks
from ibau_lightning.training.guard import logits_of
from ibau_lightning.training.timing import TimeLeft, seconds_per_image
from ibau_lightning.tuned.kernels import frozen
from ibau_lightning.unlearning.budget import (
    Budget,
    Weights,
    accuracy_spent,
    first_allowance,
    highest_allowance,
)
from ibau_lightning.unlearning.settings import RECIPES

_CALIBRATION_IMAGES = 64
# In a type, it lets a config give this optimizer's arguments without its class.
WhitenedFactory = Callable[[Iterable], WhitenedMomentum]


class IBAUModule(DefenceModule):
    """Removes a backdoor from `model`, in place, given a loader of clean images.

    Args:
        model: The suspect network, which returns logits.
        weights: A file to load into it first, read by `load_weights`.
        mean: Per channel, if the network takes normalised images.
        std: See `mean`.
        effort: How long to work. It chooses `steps_per_round`, `search`, `loss` and `optimizer`,
            where they are not given.
        accuracy_budget: The accuracy that the run may spend to press harder, as a fraction.
            It steers `AnchoredLoss`; the paper's losses run as they are.
        images_per_pass: The most images whose activations are held at once. By default as many as
            the device's memory allows.
        rounds: Each begins with a search, and is one of Lightning's epochs.
        extra_rounds: The most that a run may have beyond `rounds`. None are ever added; only a run
            resumed from a checkpoint of format 1 can have some.
        steps_per_round: Outer steps after each search.
        search: The inner problem; `SpaceSearch` by default.
        ball: The bound on δ; `L2Ball` by default.
        loss: The outer loss; `AnchoredLoss` by default.
        indirect: How the indirect term of the hypergradient is computed.
        optimizer: Makes the outer optimizer from the parameters; `WhitenedMomentum` by default.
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
        steps_per_round: int | None = None,
        search: Search | None = None,
        ball: Ball | None = None,
        loss: OuterLoss | None = None,
        indirect: IndirectTerm | None = None,
        optimizer: WhitenedFactory | OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        max_accuracy_drop: float | None = 0.15,
        tuned: bool = True,
    ) -> None:
        require_effort(effort)
        require_fraction(accuracy_budget=accuracy_budget)
        recipe = RECIPES[effort]
        super().__init__(
            model,
            weights=weights,
            mean=mean,
            std=std,
            rounds=rounds,
            extra_rounds=extra_rounds,
            steps_per_round=recipe.steps_per_round if steps_per_round is None else steps_per_round,
            optimizer=optimizer or recipe.optimizer,
            scheduler=scheduler,
            max_accuracy_drop=max_accuracy_drop,
            tuned=tuned,
        )
        set_images_per_pass(self, images_per_pass)
        self.accuracy_budget = accuracy_budget
        self._ball = ball or L2Ball()
        self._indirect = indirect or IndirectTerm()
        self._given = steps_per_round, search, loss, optimizer
        self._follow(effort)

    @property
    def delta(self) -> Tensor | None:
        """The latest round's best δ, (C, H, W) in pixel space; None before the first."""
        return self._progress.method["deltas"][0] if self._progress.method else None

    @property
    def accuracy_spent(self) -> float:
        """A soft estimate, on held-out clean images, of the accuracy lost so far."""
        return self._progress.spent

    def training_step(self, batch: int, batch_idx: int) -> None:
        with self._step() as generator:
            problem = self._problem(generator)
            self._calibrate_once(problem)

            # Algorithm 1, lines 2 to 5: a search for δ begins each round.
            if problem.step_in_round == 0:
                self._solve_inner(problem)
            bank = self._candidates()
            rows = self._inner.draw(problem, bank, self._outer.deltas_wanted(problem))
            drawn = bank.take(rows)

            # Lines 6 and 7: ∇ψ = ∇₂H + (∇δ)ᵀ∇₁H.
            outer = self._outer(problem, drawn, self._original)
            inner = self._inner.inner_loss(replace(problem, network=self._unsplit), drawn)
            solver = self._indirect.solver_at(problem.step_in_round) if self._second_order else None
            loss, direct, indirect, slope = self._hypergradient(outer.loss, inner, drawn, solver)

            # Line 4 once more, from the same backward pass: δ ← δ + α∇₁H.
            self._inner.ascend(problem, bank, rows, slope)

            # Line 8: θ ← θ − β∇ψ, with β as large as the accuracy budget allows.
            if self._whitened and outer.drift:
                allowed = problem.pressure * (1 + problem.remaining) / 2
                self._whitened.observe(outer.drift() / allowed)
            self._descend(direct + indirect)
            self._log_round_mean({"outer_loss": loss, "direct_norm": direct.norm()})
            if solver:
                self._log_round_mean({"indirect_norm": indirect.norm()})
        self._keep_to_budget()

    def configure_callbacks(self) -> Sequence[Callback]:
        clock = [TimeLeft(self._images_left, self._seconds_left)] if self._is_fitting else []
        return [*super().configure_callbacks(), *clock]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get(FORMAT_KEY) in (1, 2):
            upgrade(checkpoint, self._search.families)
        effort = checkpoint.get(SETTINGS_KEY, {}).get("effort", self.effort)
        if effort != self.effort and self._is_fitting:
            warnings.warn(f"The resumed run goes on as effort={effort!r}.", stacklevel=2)
            self._follow(effort)
            self._count_steps()
        super().on_load_checkpoint(checkpoint)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        progress, budget = self._progress, self.accuracy_budget
        self._ceiling = highest_allowance(budget, self._clean.labels, self._num_classes)
        if not progress.step:
            progress.allowance = min(first_allowance(budget, len(self._clean)), self._ceiling)
        # A second derivative needs all of its graph at once.
        self._unsplit = across_ranks(replace(self._classifier, images_per_pass=None))
        # Of the original and a fixed seed, so that a resumed run is fitted alike.
        generator = torch.Generator(self.device).manual_seed(progress.seed)
        start = replace(self._problem(generator), network=self._original)
        with evaluating(self.model):
            self._inner = self._search.fitted(start)
            self._outer = self._loss.fitted(start, self._total_steps)
            self._second_order = self._indirect.steps != 0 and self._has_second_derivative()

    def on_fit_end(self) -> None:
        del self._unsplit, self._inner, self._outer
        super().on_fit_end()

    def _follow(self, effort: Effort) -> None:
        recipe, (steps, search, loss, optimizer) = RECIPES[effort], self._given
        self.effort = effort
        self._steps_per_round = steps or recipe.steps_per_round
        self._search, self._loss = search or recipe.search(), loss or recipe.loss()
        self._make_optimizer = optimizer or recipe.optimizer
        self._needs_float32 = self._search.needs_float32
        self._most_held_out, self._full_rate_share = recipe.held_out, recipe.full_rate_share

    def _fixed_settings(self) -> dict[str, Any]:
        return super()._fixed_settings() | {"effort": self.effort}

    def _has_second_derivative(self) -> bool:
        probe = self._clean.pixels(slice(2))
        whole = replace(self._classifier, images_per_pass=None)
        error = second_derivative_error(whole, probe, self._trainable())
        if lacking := self.trainer.strategy.reduce_boolean_decision(error is not None, all=False):
            warnings.warn(
                f"The network has no second derivative ({error and first_line(error)}), so "
                "the indirect term of the hypergradient is left out.",
                stacklevel=2,
            )
        return not lacking

    def _problem(self, generator: torch.Generator) -> Problem:
        index, step_in_round = divmod(self._progress.step, self._steps_per_round)
        return replace(
            super()._problem(generator),
            ball=self._ball,
            plain=self._plain,
            round_index=index,
            step_in_round=step_in_round,
            pressure=self._progress.allowance,
            remaining=self._remaining,
        )

    @property
    def _remaining(self) -> float:
        return (self._total_steps - self._progress.step) / (self._rounds * self._steps_per_round)

    def _images_left(self) -> float:
        return planned_images(self, self._clean.pixels(slice(0)), self._num_classes)

    def _seconds_left(self) -> float:
        probe = self._clean.pixels(slice(PROBE_IMAGES))
        return self._images_left() * seconds_per_image(self._classifier, probe)

    def _candidates(self) -> Candidates:
        return Candidates(**self._found(), families=self._inner.families)

    def _solve_inner(self, problem: Problem) -> None:
        earlier = self._candidates() if problem.round_index else None
        with frozen(self.model):
            found = self._inner(problem, earlier)
        self._progress.method = {
            name: from_first_rank(value)
            for name, value in found._asdict().items()
            if name != "families"
        }
        best = found.take(slice(2))
        with torch.no_grad():
            inner_loss = self._inner.inner_loss(problem, best)(best.deltas)
        self._log_round_mean(
            {"inner_loss": inner_loss, "delta_norm": norms(best.deltas).flatten()[0]}
        )

    def _hypergradient(
        self, outer: Loss, inner: Loss, drawn: Candidates, solver: Solver | None
    ) -> Hypergradient:
        found = hypergradient(outer, inner, drawn.deltas, self._trainable(), solver)
        direct, indirect = sum_over_ranks(found.direct), found.indirect
        if solver:
            indirect = self._indirect.trusted(sum_over_ranks(indirect), direct)
        return Hypergradient(found.loss, direct, indirect, from_first_rank(found.slope))

    def _keep_to_budget(self) -> None:
        progress, recipe, steered = self._progress, RECIPES[self.effort], self._loss.keeps_budget
        named = uncompiled(self.model).named_parameters()
        weights = {name: weight for name, weight in named if weight.requires_grad}
        aim = self.accuracy_budget * recipe.spending
        budget = Budget(aim, self._reckon, recipe.last_retreat * steered, self._ceiling)
        if progress.step == self._total_steps or progress.stopped_by_guard:
            budget.settle(progress, weights)
        elif steered:
            budget.steer(progress, weights, self._remaining)

    def _reckon(self, weights: Weights) -> float:
        with evaluating(self.model), torch.autocast(self.device.type, enabled=False):
            logits = logits_of(across_ranks(self._classifier.with_weights(weights)), self._held_out)
        labels = self._held_out.labels if self._held_out.labelled else None
        return accuracy_spent(self._logits_before, logits, labels)

    @property
    def _whitened(self) -> WhitenedMomentum | None:
        optimizer = self.optimizers(use_pl_optimizer=False)
        return optimizer if isinstance(optimizer, WhitenedMomentum) else None

    def _calibrate_once(self, problem: Problem) -> None:
        if self._whitened and not self._whitened.calibrated:
            affordable = problem.affordable(_CALIBRATION_IMAGES)
            pixels, _ = problem.draw(
                min(affordable, self._classifier.images_per_pass or affordable)
            )
            self._whitened.calibrate(self.model, lambda: self._plain(pixels), problem.generator)


def planned_images(module: IBAUModule, pixels: Tensor, num_classes: int) -> float:
    """About how many images like `pixels` have yet to pass the network, forward and back."""
    step, per_round = module._progress.step, module._steps_per_round
    rounds = range(-(-step // per_round), module._total_steps // per_round)
    searches = sum(module._search.cost(num_classes, index) for index in rounds)
    batches = (module._total_steps - step) * affordable(module._loss.batch_size, pixels)
    return searches + batches * module._indirect.cost(per_round)
