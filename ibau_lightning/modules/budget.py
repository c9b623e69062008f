"""Estimates the accuracy that a run has spent, and holds it to its budget."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

USUAL_BUDGET = 0.02
STEPS_BETWEEN_RECKONINGS = 40
# Of the mean lead over the second choice: the width over which an answer turns wrong.
_SOFTNESS = 0.25
# Of the confidence that changed answers give up, about this share is accuracy.
_COSTLY_SHARE = 0.38
# The fading wins accuracy back, so a run may begin this many budgets over.
_OVERDRAFT = 2.5
_ALLOWANCES = (0.1, 1.5)
# Slow, since harm shows late and mends slowly.
_MOST_GROWTH = 1.06
# With fewer clean images, the same steps cost more.
_ENOUGH_IMAGES = 2500
# A retreat also brings part of a backdoor back, so this last share of a run has few.
_NO_RETREAT = 0.3


class Correction(NamedTuple):
    """The next allowance, and the share of the way back to the original weights to go."""

    allowance: float
    retreat: float


def accuracy_spent(before: Tensor, now: Tensor, labels: Tensor | None) -> float:
    """From the logits of the original and of the network on the same images.

    A few hundred labels cannot resolve a point. So they are counted softly, and averaged with what
    the changed answers say, which needs no labels and varies less.
    """
    before, now = (
        each / (_SOFTNESS * _lead(each, each.argmax(1)).mean()) for each in (before, now)
    )
    chances = before.softmax(1)
    spent = _COSTLY_SHARE * (chances.amax(1) - chances.gather(1, now.argmax(1)[:, None])[:, 0])
    if labels is not None:
        spent = (spent + _lead(before, labels).sigmoid() - _lead(now, labels).sigmoid()) / 2
    return float(spent.mean().nan_to_num(0))


def first_allowance(budget: float, images: int) -> float:
    """How hard to press, as a multiple of what the effort usually does."""
    return _bounded(budget / USUAL_BUDGET * min(1, images / _ENOUGH_IMAGES) ** 0.5)


def correct(allowance: float, spent: float, budget: float, remaining: float) -> Correction:
    kept = affordable_share(spent, budget * (1 + _OVERDRAFT * remaining))
    retreat = max(0, 1 - kept) if remaining > _NO_RETREAT else 0
    return Correction(_bounded(allowance * min(_MOST_GROWTH, kept)), retreat)


def affordable_share(spent: float, aim: float) -> float:
    """Of the distance from the original weights. The loss grows with its square."""
    slack = USUAL_BUDGET / 4  # Keeps the noise of an estimate near zero from ruling.
    return ((aim + slack) / (max(0, spent) + slack)) ** 0.5


@torch.no_grad()
def move_toward(weights: Mapping[str, Tensor], goals: Mapping[str, Tensor], share: float) -> None:
    for name, weight in weights.items():
        weight.lerp_(goals[name].to(weight), share)


def _bounded(allowance: float) -> float:
    return min(max(allowance, _ALLOWANCES[0]), _ALLOWANCES[1])


def _lead(logits: Tensor, classes: Tensor) -> Tensor:
    others = logits.scatter(1, classes[:, None], -torch.inf).amax(1)
    return logits.gather(1, classes[:, None])[:, 0] - others
