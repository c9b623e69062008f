"""How near an image is to being misled, in log odds."""

import torch
from torch import Tensor

from ibau_lightning.minimax.problem import UNTARGETED


def log_odds(logits: Tensor, classes: Tensor) -> Tensor:
    """Of the classes that are true in each row of `classes`, against the rest."""
    inside, outside = (logits.masked_fill(mask, -1e9).logsumexp(-1) for mask in (~classes, classes))
    return inside - outside


def aims_at(targets: Tensor, num_classes: int) -> Tensor:
    """(N, classes): true for each target, or for every class if there is none."""
    classes = torch.arange(num_classes, device=targets.device)
    return (targets[..., None] == classes) | (targets[..., None] == UNTARGETED)


def wrong_odds(logits: Tensor, labels: Tensor, aims: Tensor) -> Tensor:
    """Of the classes aimed at, less each image's own unless that is the only one."""
    others = aims & ~aims_at(labels, aims.shape[-1])
    return log_odds(logits, torch.where(others.any(-1, keepdim=True), others, aims))


def attack_margin(logits: Tensor, labels: Tensor, targets: Tensor) -> Tensor:
    """The log odds of the target class, or of all wrong classes if there is no target."""
    return wrong_odds(logits, labels, aims_at(targets, logits.shape[-1]))
