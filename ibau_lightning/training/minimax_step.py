"""The paper's step: Algorithm 1, line by line."""

from ibau_lightning.minimax.problem import Additive, Problem
from ibau_lightning.ranks import from_first_rank
from ibau_lightning.training.step import Step
from ibau_lightning.tuned.kernels import frozen


class MinimaxStep(Step):
    """Descends ψ(θ) = H(δ(θ), θ), where δ(θ) maximises H(δ, θ) in the ball.

    As printed, Algorithm 1 has one outer step in each round. The authors' code takes several on
    the same δ. `fit.state` has one key, "deltas", which is the latest round's δ as (1, C, H, W).
    """

    def __call__(self, problem: Problem) -> None:
        fit = self.fit

        # Lines 2 to 5: δ ← 0, and then T times δ ← project(δ + α ∇₁H(δ, θ)).
        if problem.step_in_round == 0:
            earlier = Additive(fit.state["deltas"]) if problem.round_index else None
            with frozen(fit.model):
                fit.state["deltas"] = from_first_rank(self.search(problem, earlier).deltas)
            self.log_search(problem, Additive(fit.state["deltas"]))
        delta = Additive(fit.state["deltas"])

        # H(δ, θ), the mean loss of f_θ(x + δ), on one batch.
        h = self.loss(problem, delta, fit.original).loss

        # Line 6 solves for the response ∇δ = −(∇₁²H)⁻¹ ∇₁₂²H.
        # Line 7: ∇ψ = ∇₂H + (∇δ)ᵀ ∇₁H, the direct and the indirect term.
        gradient = self.hypergradient(problem, h, delta)

        # Line 8: θ ← θ − β ∇ψ.
        fit.descend(gradient.direct + gradient.indirect)
