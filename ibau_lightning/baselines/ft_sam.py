"""FT-SAM (Zhu et al., 2023): fine-tuning with sharpness-aware minimisation."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.baselines.finetune import FineTuning
from ibau_lightning.errors import require_fraction, require_positive
from ibau_lightning.minimax.hypergradient import parts_like
from ibau_lightning.minimax.problem import Problem


class FTSAM(FineTuning):
    """Fine-tuning with sharpness-aware minimisation (Zhu et al., 2023).

    Each step follows the gradient at the worst nearby weights, which shrinks large neurons. The
    schedule is that of `FineTuning`.

    Args:
        model: The suspect network, which returns logits.
        rho: The bound on the change of the weights, each measured against its own size.
        label_smoothing: The label smoothing of the cross-entropy.
        **options: The arguments that all baselines share, such as `rounds` and `optimizer`.

    Raises:
        InputError: If an argument is out of range.
    """

    def __init__(
        self, model: nn.Module, *, rho: float = 2.0, label_smoothing: float = 0.1, **options: Any
    ) -> None:
        require_positive(rho=rho)
        require_fraction(label_smoothing=label_smoothing)
        super().__init__(model, **options)
        self._rho, self._label_smoothing = rho, label_smoothing

    def _update(self, problem: Problem) -> Tensor:
        batch = *self._batch(problem), problem.generator, self._smoothed
        loss, gradient = self._learner.gradient(*batch)
        parameters = self._learner.parameters
        # Buffers too: BatchNorm must not learn from the disturbed weights.
        state = [*parameters, *self.model.buffers()]
        saved = [tensor.detach().clone() for tensor in state]
        weights = torch.cat([weight.flatten() for weight in saved[: len(parameters)]])
        change = worst_change(weights, gradient, self._rho)
        try:
            for parameter, part in zip(parameters, parts_like(change, parameters), strict=True):
                parameter.detach().add_(part)
            _, gradient = self._learner.gradient(*batch)
        finally:
            for tensor, before in zip(state, saved, strict=True):
                tensor.detach().copy_(before)
        self._fit.descend(gradient)
        return loss

    def _smoothed(self, logits: Tensor, labels: Tensor, pixels: Tensor) -> Tensor:
        return F.cross_entropy(logits, labels, label_smoothing=self._label_smoothing)


def worst_change(weights: Tensor, gradient: Tensor, rho: float) -> Tensor:
    """The ε that most raises the loss to first order, under ‖ε / weights‖₂ ≤ rho."""
    return rho * weights.square() * gradient / (weights * gradient).norm().clamp(min=1e-12)
