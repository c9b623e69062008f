"""The paper's inner problem: one gradient ascent from zero."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.optim import Optimizer

from ibau_lightning.errors import require_positive
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import Additive, Perturbations, Problem, Search, perturbed


class GradientAscent(Search):
    """δ ← project(δ + α ∇₁H), where H is the cross-entropy less `penalty`·‖δ‖².

    Args:
        steps: T.
        step_size: α.
        batch_size: Images in each estimate of H.
        optimizer: Takes the steps, at the rate `step_size`.
        penalty: Weight of ‖δ‖².
        clip: Keep x + δ inside [0, 1].
        project_each_step: Otherwise project once, at the end.
        own_predictions: Ascend against the network's predictions instead of the labels.
        fixed_hessian_batch: Take second derivatives on the same images every time.
        in_order: Take the batches in the loader's order, from the first in each round, and not at
            random. At a high rate it is that order which decides the class that δ ends on.
    """

    # Before it is projected δ can reach a norm of 10⁴, beside which bfloat16 loses the image.
    needs_float32 = True

    def __init__(
        self,
        *,
        steps: int = 20,
        step_size: float = 0.1,
        batch_size: int = 100,
        optimizer: Callable[[Iterable], Optimizer] = torch.optim.SGD,
        penalty: float = 0.0,
        clip: bool = True,
        project_each_step: bool = True,
        own_predictions: bool = False,
        fixed_hessian_batch: bool = False,
        in_order: bool = False,
    ) -> None:
        require_positive(steps=steps, step_size=step_size, batch_size=batch_size)
        self.steps = steps
        self.step_size = step_size
        self.batch_size = batch_size
        self.optimizer = optimizer
        self.penalty = penalty
        self.clip = clip
        self.project_each_step = project_each_step
        self.own_predictions = own_predictions
        self.fixed_hessian_batch = fixed_hessian_batch
        self.in_order = in_order

    def __call__(self, problem: Problem, earlier: Perturbations | None) -> Additive:
        delta = problem.zeros(1).requires_grad_()
        optimizer = self.optimizer([delta])
        optimizer.param_groups[0]["lr"] = self.step_size
        for step in range(self.steps):
            pixels, labels = self._batch(problem, step)
            if self.own_predictions:
                with torch.no_grad():
                    labels = problem.network(pixels).argmax(1)
            (delta.grad,) = torch.autograd.grad(self._loss(problem, pixels, labels, delta), delta)
            optimizer.step()
            if self.project_each_step:
                delta.data = problem.ball.project(delta.data)
        return Additive(problem.ball.project(delta.detach()))

    def cost(self, num_classes: int, round_index: int) -> float:
        return self.steps * self.batch_size

    def inner_loss(self, problem: Problem, found: Perturbations) -> Loss:
        def loss(delta: Tensor) -> Tensor:
            if not self.fixed_hessian_batch:
                return self._loss(problem, *problem.draw(self.batch_size), delta)
            if self.in_order:
                return self._loss(problem, *self._batch(problem, 0), delta)
            first = slice(self.batch_size)
            return self._loss(
                problem, problem.clean.pixels(first), problem.clean.labels[first], delta
            )

        return loss

    def _batch(self, problem: Problem, step: int) -> tuple[Tensor, Tensor]:
        size = self.batch_size
        return problem.stored(step, size) if self.in_order else problem.draw(size)

    def _loss(self, problem: Problem, pixels: Tensor, labels: Tensor, delta: Tensor) -> Tensor:
        logits = problem.network(perturbed(pixels, delta, self.clip))
        return self.penalty * delta.square().sum() - F.cross_entropy(logits, labels)
