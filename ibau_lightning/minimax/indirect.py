"""When the indirect term is computed, and how far it is trusted."""

import math

import torch
from torch import Tensor

from ibau_lightning.errors import require_positive
from ibau_lightning.minimax.solvers import ConjugateGradient, Solver


class IndirectTerm:
    """Settings for the term (∇δ)ᵀ∇₁H of the hypergradient.

    Args:
        solver: Solves the linear system. By default, two iterations of damped conjugate gradient.
        steps: How many outer steps of each round use it, counted from the search, since that is
            when δ solves the inner problem. 0 turns the term off, and null uses it in every step.
        limit: Its largest norm, as a multiple of the direct term's; null for no limit.
    """

    def __init__(
        self, *, solver: Solver | None = None, steps: int | None = 1, limit: float | None = 0.5
    ) -> None:
        if steps:
            require_positive(steps=steps)
        if limit is not None:
            require_positive(limit=limit)
        self.solver = solver or ConjugateGradient(iterations=2, damping=10.0)
        self.steps = steps
        self.limit = limit

    def solver_at(self, step_in_round: int) -> Solver | None:
        return self.solver if self.steps is None or step_in_round < self.steps else None

    def cost(self, steps_per_round: int) -> float:
        """About what a mean step costs, in steps without the term."""
        share = 1 if self.steps is None else min(1, self.steps / steps_per_round)
        return 1 + share * (1 + self.solver.iterations)

    def trusted(self, indirect: Tensor, direct: Tensor) -> Tensor:
        """`indirect` within its limit, or zero if the solve was not finite."""
        norm = indirect.norm()
        limit = math.inf if self.limit is None else self.limit * direct.norm()
        return torch.where(
            norm.isfinite(), indirect * torch.where(norm > limit, limit / norm, 1), 0
        )
