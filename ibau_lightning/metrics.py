"""ACC, ASR and RA as torchmetrics metrics.

Each takes logits or predicted classes, and computes a fraction. It is NaN if no image was counted.
"""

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
    """ACC: the share of clean images that are classified correctly."""

    higher_is_better = True

    def update(self, predictions: Tensor, labels: Tensor) -> None:
        """Counts a batch of clean images.

        Args:
            predictions: Logits of shape (N, classes), or N predicted classes.
            labels: The true classes.
        """
        self._count(predictions, labels, torch.ones_like(labels, dtype=torch.bool))


class AttackSuccessRate(_Rate):
    """ASR: the share of triggered images that get the attacker's label.

    Images whose true label is already the attacker's are left out.

    Args:
        paper_form: Count those images too, as the paper does. A perfect model then scores 10% on
            ten classes.

    Example:
        >>> labels, targets = torch.tensor([0, 1, 8]), torch.tensor([8, 8, 8])
        >>> AttackSuccessRate()(torch.tensor([8, 1, 8]), labels, targets)
        tensor(0.5000)
    """

    higher_is_better = False

    def __init__(self, paper_form: bool = False) -> None:
        super().__init__()
        self.paper_form = paper_form

    def update(self, predictions: Tensor, labels: Tensor, targets: Tensor) -> None:
        """Counts a batch of triggered images.

        Args:
            predictions: Logits of shape (N, classes), or N predicted classes.
            labels: The true classes.
            targets: The class that the attacker wants for each image.
        """
        self._count(predictions, targets, (labels != targets) | self.paper_form)


class RobustAccuracy(_Rate):
    """RA: the share of triggered images that get their true label, among those that ASR counts."""

    higher_is_better = True

    def update(self, predictions: Tensor, labels: Tensor, targets: Tensor) -> None:
        """Counts a batch of triggered images.

        Args:
            predictions: Logits of shape (N, classes), or N predicted classes.
            labels: The true classes.
            targets: The class that the attacker wants for each image.
        """
        self._count(predictions, labels, labels != targets)
