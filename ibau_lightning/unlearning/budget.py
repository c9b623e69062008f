"""Measures the accuracy that a run has spent, and holds the run to its budget."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.problem import represented
from ibau_lightning.training.context import FitContext, Weights
from ibau_lightning.training.guard import logits_of

# The budget at which the strength multiplier starts at 1, and that multiplier's range.
_USUAL_BUDGET = 0.02
_WEAKEST, _STRONGEST = 0.1, 1.8
# With fewer clean images than this, the same steps cost more accuracy.
_ENOUGH_IMAGES = 2500
# The margin over which a prediction counts as turning wrong, as a share of the mean margin.
_SOFTNESS = 0.2
# The last round wins accuracy back, so until then a run may have spent this many budgets,
# unless it cannot go back at its end.
_OVERDRAFT = 1.25
# Going back restores much of a backdoor too. So a run goes back only if it must give up more than
# this share of its change: between rounds, where gentler steps can mend the rest, and at its end.
_LEAST_INTERPOLATION, _LEAST_LAST_INTERPOLATION = 0.4, 0.07
_FURTHEST_BACK = 0.6


class Spent(NamedTuple):
    """An estimate of the accuracy lost, as a fraction, and its standard error."""

    mean: float
    error: float


def accuracy_spent(before: Tensor, now: Tensor, labels: Tensor) -> Spent:
    """From the logits of the original and of the network on the same held-out images.

    Args:
        labels: Classes, or else each image's estimated probabilities of the classes.
    """
    sound = now.isfinite().all(1)
    now = now.nan_to_num(0, 0, 0)
    lost = _correctness(before, labels) - _correctness(now, labels) * sound
    return Spent(float(lost.mean()), float(lost.std(correction=0)) / math.sqrt(len(lost)))


def affordable_share(spent: Spent, budget: float) -> float:
    """The share of the way from the original weights that keeps the budget; over 1 if all does.

    The aim leaves room for the estimate's error. An estimate that is too noisy to resolve a budget
    is drawn toward the aim, so that two unlucky images cannot undo a cleaning.
    """
    aim = budget - min(spent.error, budget / 3)
    believed = aim + (spent.mean - aim) / (1 + (spent.error / _USUAL_BUDGET) ** 2)
    slack = _USUAL_BUDGET / 4  # It keeps an estimate near zero from ruling.
    return ((aim + slack) / (max(0, believed) + slack)) ** 0.5  # The loss grows with the square.


def strength_limits(budget: float, labels: Tensor, num_classes: int) -> tuple[float, float]:
    """The strength multiplier that a run starts with, and the highest that it may reach.

    The estimate is blind to classes without images, so a run that lacks some must be gentle. With
    k classes present, each missing one lies about 1/k outside what the images cover.
    """
    present, scale = int(represented(labels, num_classes).sum()), budget / _USUAL_BUDGET
    uncovered = (1 - present / num_classes) / present
    highest = _STRONGEST * scale / (1 + 100 * uncovered) if uncovered else _STRONGEST
    first = min(highest, scale * min(1, len(labels) / _ENOUGH_IMAGES) ** 0.5)
    return _bounded(first), _bounded(highest)


class Budget:
    """A run that spends too much goes on with fewer changed images and shorter steps.

    The last resort is to interpolate its weights toward the original ones.
    """

    def __init__(self, fit: FitContext, allowed: float) -> None:
        self._fit, self._allowed = fit, allowed
        self._estimated_labels: tuple[object, Tensor] | None = None

    def measure(self, logits: Tensor) -> Spent:
        """Records, and returns, the estimate from a network's logits on the guard's images."""
        spent = accuracy_spent(self._fit.guard.original_logits, logits, self._labels())
        progress = self._fit.progress
        progress.accuracy_spent, progress.accuracy_spent_error = spent
        return spent

    def steer(self, logits: Tensor, strength: float, highest: float, may_go_back: bool) -> float:
        """Between two rounds. Returns the strength multiplier for the next."""
        spent = self.measure(logits)
        allowed = self._allowed * (_OVERDRAFT if may_go_back else 1)
        share = affordable_share(spent, allowed)
        if share > 1:  # It presses harder only if there is room even for a wrong estimate.
            pessimistic = spent._replace(mean=spent.mean + 2 * spent.error)
            share = max(1, affordable_share(pessimistic, allowed))
        if share < (mendable := 1 - _LEAST_INTERPOLATION):
            # A run that can go back again at its end eases into it, so that a little more loss
            # does not undo much of the cleaning.
            self._interpolate(max(share, (share / mendable) ** 3) if may_go_back else share)
        # The cube, since half the strength saves less than half of the loss.
        return _bounded(min(strength * min(share**3, 1.3), highest))

    def settle(self, logits: Tensor, may_go_back: bool) -> Tensor:
        """After the last step. Returns the final logits on the guard's images."""
        kept, furthest = 1.0, _FURTHEST_BACK * may_go_back
        for _ in range(3):
            share = affordable_share(self.measure(logits), self._allowed)
            if (share := max(share, (1 - furthest) / kept)) > 1 - _LEAST_LAST_INTERPOLATION:
                return logits
            self._interpolate(share)
            kept, logits = kept * share, self._fit.held_out_logits()
        self.measure(logits)
        return logits

    @torch.no_grad()
    def _interpolate(self, share: float) -> None:
        original: Weights = self._fit.progress.original
        for name, weight in self._fit.model.named_parameters():
            if weight.requires_grad:
                weight.lerp_(original[name].to(weight), 1 - share)

    def _labels(self) -> Tensor:
        """Without labels, the original's mean probabilities over shifted copies stand in.

        Unlike its one prediction, they allow for the original being wrong. They credit no mistake
        that cleaning has mended, so they tend to overstate the loss.
        """
        images = self._fit.guard.images
        if images.labelled:
            return images.labels
        if self._estimated_labels is None or self._estimated_labels[0] is not images:
            views = [
                logits_of(lambda x, way=way: self._fit.original(_moved(x, *way)), images)  # type: ignore[misc]
                for way in ((0, 1), (1, 2), (2, 1), (1, 0))
            ]
            self._estimated_labels = images, torch.stack(views).softmax(2).mean(0)
        return self._estimated_labels[1]


def _moved(pixels: Tensor, down: int, across: int) -> Tensor:
    """A crop of the padded image. The middle one, (1, 1), is the image itself."""
    height, width = pixels.shape[2:]
    step = max(1, min(height, width) // 24)
    padded = F.pad(pixels, (step,) * 4, mode="replicate")
    return padded.narrow(2, down * step, height).narrow(3, across * step, width)


def _correctness(logits: Tensor, labels: Tensor) -> Tensor:
    """From 0 to 1. Counting close calls softly makes the estimate a third less noisy."""
    predictions = logits.argmax(1, keepdim=True)
    if labels.ndim == 2:
        return labels.gather(1, predictions)[:, 0]
    first, second = logits.topk(2).values.T
    rival = second.where(predictions[:, 0] == labels, first)
    margins = logits.gather(1, labels[:, None])[:, 0] - rival
    return (margins / (_SOFTNESS * (first - second).mean().clamp(min=1e-12))).sigmoid()


def _bounded(strength: float) -> float:
    return min(max(strength, _WEAKEST), _STRONGEST)
