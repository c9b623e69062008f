"""The paper's step: Algorithm 1, line by line."""

from typing import Any

from ibau_lightning.minimax.problem import Additive, Problem
from ibau_lightning.ranks import from_first_rank
from ibau_lightning.training.step import Step
from ibau_lightning.tuned.kernels import frozen


class MinimaxStep(Step):
    """Descends ψ(θ) = H(δ(θ), θ), where δ(θ) maximises H(δ, θ) in the ball.

    As printed, Algorithm 1 has one outer step in each round. The authors' code takes several on
    the same δ. `fit.state` holds the fields of the search's result, among them always "deltas",
    (K, C, H, W). `GradientAscent` keeps one δ, and `ReplayedAscent` those of all rounds.
    """

    def __call__(self, problem: Problem) -> None:
        fit, search = self.fit, self.search

        # Lines 2 to 5: δ ← 0, and then T times δ ← project(δ + α ∇₁H(δ, θ)).
        if problem.step_in_round == 0:
            self._solve_inner(problem)
        found = search.restored(fit.state)
        delta = search.sample(problem, found, self.loss.perturbed)

        # H(δ, θ), the mean loss of f_θ(x + δ), on one batch.
        h = self.loss(problem, delta, fit.original).loss

        # Line 6 solves for the response ∇δ = −(∇₁²H)⁻¹ ∇₁₂²H.
        # Line 7: ∇ψ = ∇₂H + (∇δ)ᵀ ∇₁H, the direct and the indirect term.
        gradient = self.hypergradient(problem, h, delta)

        # Line 8: θ ← θ − β ∇ψ.
        fit.descend(gradient.direct + gradient.indirect)

        # `ReplayedAscent` repeats line 4 here, since the same backward pass gave ∇₁H.
        search.track(problem, found, delta, gradient.delta_gradient)

    def _solve_inner(self, problem: Problem) -> None:
        state = self.fit.state
        earlier = self.search.restored(state) if problem.round_index else None
        with frozen(self.fit.model):
            found: Any = self.search(problem, earlier)
        state.update({name: from_first_rank(each) for name, each in found._asdict().items()})
        self.log_search(problem, Additive(state["deltas"][:1]))
