"""Estimates the accuracy that a run has spent, and holds it to its budget."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ibau_lightning.minimax.problem import represented
from ibau_lightning.training.context import FitContext, Weights
from ibau_lightning.training.progress import Progress

_USUAL_BUDGET = 0.02
_STEPS_BETWEEN_RECKONINGS = 40
# Of the mean lead over the second choice: the width over which an answer turns wrong.
_SOFTNESS = 0.25
# Of the confidence that changed answers give up, the share that is accuracy, at two levels of the
# original's mean confidence. A network that was trained to the end has no errors left to mend.
_COSTLY_SHARES, _CONFIDENCES = (0.38, 0.8), (0.9, 0.96)
# The falling rate and the fading win accuracy back, so a run may begin this many aims over.
_OVERDRAFT = 1.8
_STRENGTHS = (0.1, 1.8)
# Slow, since harm shows late and mends slowly.
_MOST_GROWTH = 1.15
# With fewer clean images, the same steps cost more.
_ENOUGH_IMAGES = 2500
# A retreat also brings part of a backdoor back, and this last share of a run could not undo that.
_NO_RETREAT = 0.2
# For the same reason, a run that can afford this share of its way only eases off.
_TOLERATED = 0.88
# With k classes present, each missing one lies about 1/k outside what the images cover.
_CAUTION = 100


@dataclass(frozen=True)
class Budget:
    """Over its aim, a run presses less and retreats: its weights go part of the way back.

    For the same accuracy, long steps and a retreat remove more than short steps do.

    Attributes:
        estimate: The accuracy that the network would have spent with the given weights.
        last_interpolation: The furthest that a run may go back after its last step.
        ceiling: The most that `steer` allows.
    """

    aim: float
    estimate: Callable[[Weights], float]
    last_interpolation: float
    ceiling: float = _STRENGTHS[1]

    def steer(self, progress: Progress, weights: Weights, remaining: float) -> None:
        """After a step. It judges the mean of the latest weights, which is free of their noise."""
        taken = (progress.step - 1) % _STEPS_BETWEEN_RECKONINGS + 1
        state = progress.method
        earlier = weights if taken == 1 else state.get("mean_weights") or weights
        state["mean_weights"] = {
            name: earlier[name].to(now).lerp(now, 1 / taken).detach()
            for name, now in weights.items()
        }
        if taken < _STEPS_BETWEEN_RECKONINGS:
            return
        progress.accuracy_spent = self.estimate(state["mean_weights"])
        kept = _affordable_share(progress.accuracy_spent, self.aim * (1 + _OVERDRAFT * remaining))
        wanted = state["strength"] * min(_MOST_GROWTH, kept)
        state["strength"] = _bounded(min(wanted, self.ceiling))
        if remaining > _NO_RETREAT:
            _interpolate(weights, progress.original, 1 - kept / _TOLERATED)

    def settle(self, progress: Progress, weights: Weights) -> None:
        """After the last step."""
        progress.method.pop("mean_weights", None)
        affordable = _affordable_share(self.estimate(weights), self.aim)
        share = min(1 - affordable, self.last_interpolation)
        if share > 0 and not progress.stopped_by_guard:
            _interpolate(weights, progress.original, share)


def estimate_spent(fit: FitContext, weights: Weights | None = None) -> float:
    """The accuracy that the network, or the network with `weights`, has lost on held-out images."""
    images = fit.guard.images
    labels = images.labels if images.labelled else None
    return accuracy_spent(fit.guard.original_logits, fit.held_out_logits(weights), labels)


def accuracy_spent(before: Tensor, now: Tensor, labels: Tensor | None) -> float:
    """From the logits of the original and of the network on the same images.

    A few hundred labels cannot resolve a point. So they are counted softly, and averaged with what
    the changed answers say, which needs no labels and varies less.
    """
    confidence = float(before.softmax(1).amax(1).mean())
    costly = float(np.interp(confidence, _CONFIDENCES, _COSTLY_SHARES))
    before, now = (
        each / (_SOFTNESS * _margin(each, each.argmax(1)).mean()) for each in (before, now)
    )
    chances = before.softmax(1)
    spent = costly * (chances.amax(1) - chances.gather(1, now.argmax(1)[:, None])[:, 0])
    if labels is not None:
        spent = (spent + _margin(before, labels).sigmoid() - _margin(now, labels).sigmoid()) / 2
    return float(spent.mean().nan_to_num(0))


def first_strength(budget: float, images: int) -> float:
    """How hard to press, as a multiple of what the effort usually does."""
    return _bounded(budget / _USUAL_BUDGET * min(1, images / _ENOUGH_IMAGES) ** 0.5)


def highest_strength(budget: float, labels: Tensor, num_classes: int) -> float:
    """The estimate is blind to classes without images, so it may not ask for much at their cost."""
    present = int(represented(labels, num_classes).sum())
    uncovered = (1 - present / num_classes) / present
    scale = budget / _USUAL_BUDGET if present < num_classes else 1
    return _bounded(scale * _STRENGTHS[1] / (1 + _CAUTION * uncovered))


def _affordable_share(spent: float, aim: float) -> float:
    """Of the distance from the original weights. The loss grows with its square."""
    slack = _USUAL_BUDGET / 4  # Keeps the noise of an estimate near zero from ruling.
    return ((aim + slack) / (max(0, spent) + slack)) ** 0.5


@torch.no_grad()
def _interpolate(weights: Weights, original: Weights, share: float) -> None:
    for name, weight in weights.items() if share > 0 else ():
        weight.lerp_(original[name].to(weight), share)


def _bounded(strength: float) -> float:
    return min(max(strength, _STRENGTHS[0]), _STRENGTHS[1])


def _margin(logits: Tensor, classes: Tensor) -> Tensor:
    others = logits.scatter(1, classes[:, None], -torch.inf).amax(1)
    return logits.gather(1, classes[:, None])[:, 0] - others
