"""D3 (Wei et al., 2025): distance-driven detoxification."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.baselines.base import Baseline
from ibau_lightning.errors import InputError, require_not_negative, require_positive
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.models.features import last_linear


class D3(Baseline):
    """Distance-driven detoxification (Wei et al., 2025).

    It drives the last linear layer as far from its old weights as the clean loss allows. That layer
    starts at random and keeps its norm. By default all layers take 50 rounds of SGD at 0.01.

    Args:
        model: The suspect network, which returns logits.
        clean_weight: The weight of the clean loss beside the distance.
        allowed_loss: The cross-entropy up to which an image adds nothing to the clean loss.
        **options: The arguments that all baselines share, such as `rounds` and `optimizer`.

    Raises:
        InputError: If an argument is out of range. In `fit`, if the last linear layer is frozen.
    """

    _usual_rounds = 50
    _usual_optimizer = partial(torch.optim.SGD, lr=0.01, momentum=0.9)

    def __init__(
        self,
        model: nn.Module,
        *,
        clean_weight: float = 0.5,
        allowed_loss: float = 0.1,
        **options: Any,
    ) -> None:
        require_positive(clean_weight=clean_weight)
        require_not_negative(allowed_loss=allowed_loss)
        super().__init__(model, **options)
        self._clean_weight, self._allowed_loss = clean_weight, allowed_loss

    def on_fit_start(self) -> None:
        if not self._head.requires_grad:
            raise InputError("D3 retrains the last nn.Linear, which is frozen: unfreeze it.")
        super().on_fit_start()

    @property
    def _head(self) -> Tensor:
        return last_linear(self.model).weight

    def _begin_round(self, problem: Problem) -> None:
        if not self._progress.step:
            self._progress.method = {"old_head": self._head.detach().clone()}
            self._head.detach().copy_(problem.uniform(*self._head.shape) - 0.5)
            self._restore_norm()

    def _update(self, problem: Problem) -> Tensor:
        loss, gradient = self._learner.gradient(
            *self._batch(problem), problem.generator, self._objective
        )
        self._fit.descend(gradient)
        self._restore_norm()
        return loss

    def _objective(self, logits: Tensor, labels: Tensor, pixels: Tensor) -> Tensor:
        excess = (F.cross_entropy(logits, labels, reduction="none") - self._allowed_loss).relu()
        return (
            self._clean_weight * excess.mean()
            - (self._head - self._progress.method["old_head"]).norm()
        )

    def _restore_norm(self) -> None:
        head = self._head.detach()
        head *= self._progress.method["old_head"].norm() / head.norm()
