"""What `IBAUModule` asks of the object that takes its steps, and what those objects share."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch

from ibau_lightning.errors import first_line
from ibau_lightning.minimax.balls import Ball, norms
from ibau_lightning.minimax.hypergradient import (
    Hypergradient,
    Loss,
    hypergradient,
    second_derivative_error,
)
from ibau_lightning.minimax.indirect import IndirectTerm
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import Perturbations, Problem, Search
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.ranks import across_ranks, from_first_rank, sum_over_ranks
from ibau_lightning.training.context import FitContext, Weights

_CALIBRATION_IMAGES = 64


class Parts(NamedTuple):
    """The four parts of the minimax."""

    search: Search
    ball: Ball
    loss: OuterLoss
    indirect: IndirectTerm


class Step(ABC):
    """Takes the steps of one fit. It is made when the fit starts, and again when it resumes.

    In each training step the module calls these methods, in this order and in eval mode:

    1. `begin_round`, if the step is a round's first.
    2. `problem`, and then the object itself with the result.
    3. `mean_weights`, if a round has ended and the run goes on, for the guard's check.
    4. `after_step` while the run goes on, or else `finish`. The callbacks come after that.

    Whatever must survive a resume belongs in `fit.state`.
    """

    def __init__(self, fit: FitContext, parts: Parts) -> None:
        self.fit, self.ball, self.indirect = fit, parts.ball, parts.indirect
        # A second derivative needs all of its graph at once.
        self.unsplit = across_ranks(replace(fit.classifier, images_per_pass=None))
        # The original network and a fixed seed, so that a resumed run fits its parts alike.
        generator = torch.Generator(fit.device).manual_seed(fit.progress.seed)
        start = replace(self.problem(generator), network=fit.original)
        with evaluating(fit.model):
            self.search = parts.search.fitted(start)
            self.loss = parts.loss.fitted(start, fit.total_steps)
            self._second_order = self.indirect.steps != 0 and _has_second_derivative(fit)

    @abstractmethod
    def __call__(self, problem: Problem) -> None:
        """Takes one step, which ends with `fit.descend`."""

    def problem(self, generator: torch.Generator | None = None) -> Problem:
        return replace(self.fit.problem(generator), ball=self.ball)

    def begin_round(self) -> None:
        """The place to replace `fit.images`, or to call `fit.guard.keep`."""
        return

    def mean_weights(self) -> Weights:
        """Returns the weights that the guard should judge, if those are not the latest."""
        return {}

    def after_step(self) -> None:
        return

    def finish(self) -> None:
        """The last chance to change the weights. The guard may have stopped the run."""
        return

    def calibrate_optimizer(self, problem: Problem) -> None:
        """Lets `WhitenedMomentum` measure its K-FAC preconditioner, if it has not yet."""
        fit, optimizer = self.fit, self.fit.optimizer
        if isinstance(optimizer, WhitenedMomentum) and not optimizer.calibrated:
            count = problem.affordable(_CALIBRATION_IMAGES)
            pixels, _ = problem.draw(min(count, fit.classifier.images_per_pass or count))
            optimizer.calibrate(fit.model, lambda: fit.plain(pixels), problem.generator)

    def hypergradient(
        self, problem: Problem, outer: Loss, found: Perturbations, inner: Loss | None = None
    ) -> Hypergradient:
        """Returns both terms of ∇ψ at `found`, the same on all ranks, and logs their sizes.

        `inner` is what δ minimises, by default the search's own objective.
        """
        inner = inner or self.search.inner_loss(replace(problem, network=self.unsplit), found)
        solver = self.indirect.solver_at(problem.step_in_round) if self._second_order else None
        loss, direct, indirect, delta_gradient = hypergradient(
            outer, inner, found.deltas, self.fit.parameters, solver
        )
        direct = sum_over_ranks(direct)
        self.fit.log({"outer_loss": loss, "direct_norm": direct.norm()})
        if solver:
            indirect = self.indirect.trusted(sum_over_ranks(indirect), direct)
            self.fit.log({"indirect_norm": indirect.norm()})
        return Hypergradient(loss, direct, indirect, from_first_rank(delta_gradient))

    @torch.no_grad()
    def log_search(self, problem: Problem, best: Perturbations) -> None:
        inner_loss = self.search.inner_loss(problem, best)(best.deltas)
        self.fit.log({"inner_loss": inner_loss, "delta_norm": norms(best.deltas).flatten()[0]})


def _has_second_derivative(fit: FitContext) -> bool:
    whole, probe = replace(fit.classifier, images_per_pass=None), fit.images.pixels(slice(2))
    error = second_derivative_error(whole, probe, fit.parameters)
    if lacking := bool(sum_over_ranks(torch.tensor(int(error is not None), device=fit.device))):
        warnings.warn(
            f"The network has no second derivative ({error and first_line(error)}), so "
            "the indirect term of the hypergradient is left out.",
            stacklevel=2,
        )
    return not lacking
