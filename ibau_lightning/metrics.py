"""ACC, ASR and RA as torchmetrics metrics. Each takes logits or predicted classes."""

import torch
from torch import Tensor
from torchmetrics import Metric

from ibau_lightning.ranks import is_distributed

__all__ = ["AttackSuccessRate", "CleanAccuracy", "RobustAccuracy"]


class _Rate(Metric):
    """Hits over counted images; NaN, and never a reassuring zero, if none were counted."""

    full_state_update = False
    is_differentiable = False
    hits: Tensor
    total: Tensor

    def __init__(self) -> None:
        super().__init__(distributed_available_fn=is_distributed)
        self.add_state("hits", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("total", torch.tensor(0), dist_reduce_fx="sum")

    def compute(self) -> Tensor:
        return self.hits / self.total

    def _count(self, predictions: Tensor, wanted: Tensor, counted: Tensor) -> None:
        classes = predictions.argmax(1) if predictions.ndim == 2 else predictions
        self.hits += ((classes == wanted) & counted).sum()
        self.total += counted.sum()


class CleanAccuracy(_Rate):
    """ACC: clean images labelled correctly."""

    higher_is_better = True

    def update(self, predictions: Tensor, labels: Tensor) -> None:
        self._count(predictions, labels, torch.ones_like(labels, dtype=torch.bool))


class AttackSuccessRate(_Rate):
    """ASR: triggered images given the attacker's label.

    Args:
        paper_form: Also count images whose true label is the attacker's, as the paper does. A
            perfect model then scores 10% on ten classes.
    """

    higher_is_better = False

    def __init__(self, paper_form: bool = False) -> None:
        super().__init__()
        self.paper_form = paper_form

    def update(self, predictions: Tensor, labels: Tensor, targets: Tensor) -> None:
        self._count(predictions, targets, (labels != targets) | self.paper_form)


class RobustAccuracy(_Rate):
    """RA: triggered images given their true label, over the same images as ASR."""

    higher_is_better = True

    def update(self, predictions: Tensor, labels: Tensor, targets: Tensor) -> None:
        self._count(predictions, labels, labels != targets)
