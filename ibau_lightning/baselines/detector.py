"""Defences that reverse a trigger for each class, and unlearn those that are outliers."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ibau_lightning._compat.checkpoints import former_detector_optimizer
from ibau_lightning.baselines.base import Baseline
from ibau_lightning.errors import require_fraction, require_positive
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.ranks import from_first_rank
from ibau_lightning.tuned.kernels import frozen

# Makes the MAD of normal data its standard deviation.
_CONSISTENCY = 1.4826


class Reversed(NamedTuple):
    """For each class: triggers x·(1 − mask) + pattern, and a score that is low for a backdoor.

    Attributes:
        masks: (classes, triggers, 1, H, W).
        patterns: (classes, triggers, C, H, W).
    """

    masks: Tensor
    patterns: Tensor
    scores: Tensor


class Detector(Baseline):
    """If no class is an outlier, the model is left alone and `outcome` is "no_trigger_found".

    Args:
        threshold: The anomaly index above which a class is suspected. The index says how far the
            class's score lies below the median, in robust standard deviations.
        triggered_share: The share of each batch that gets an inverted trigger in unlearning.
        shift: Shift the images at random. It is off, since one round is too short to adapt to it.
        flip: Mirror the images at random. It is off for the same reason.
    """

    _usual_rounds = 1
    # A reversed trigger is often a part of the real one, and Adam unlearns only that part.
    _usual_optimizer = partial(torch.optim.SGD, lr=0.01, momentum=0.9)

    def __init__(
        self,
        model: nn.Module,
        *,
        threshold: float = 2.0,
        triggered_share: float = 0.2,
        shift: bool = False,
        flip: bool | None = False,
        **options: Any,
    ) -> None:
        require_positive(threshold=threshold, triggered_share=triggered_share)
        require_fraction(triggered_share=triggered_share)
        super().__init__(model, shift=shift, flip=flip, **options)
        self._threshold, self._triggered_share = threshold, triggered_share

    @property
    def suspected_targets(self) -> list[int] | None:
        """The classes that were outliers; None before the search."""
        return self._progress.method["targets"].tolist() if self._progress.method else None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self._resumed_from is not None and self._make_optimizer is Detector._usual_optimizer:
            self._make_optimizer = former_detector_optimizer(checkpoint) or self._make_optimizer

    @abstractmethod
    def _reverse(self, problem: Problem) -> Reversed: ...

    def _begin_round(self, problem: Problem) -> None:
        if self._progress.step:
            return
        with frozen(self.model):
            masks, patterns, scores = map(from_first_rank, self._reverse(problem))
        targets = (anomaly_indices(scores) > self._threshold).nonzero()[:, 0]
        self._progress.no_trigger_found = not len(targets)
        self._progress.method = {
            "targets": targets,
            "scores": scores,
            "masks": masks[targets].flatten(0, 1),
            "patterns": patterns[targets].flatten(0, 1),
        }

    def _update(self, problem: Problem) -> Tensor:
        found, (pixels, labels) = self._progress.method, self._batch(problem)
        count = max(1, round(self._triggered_share * len(pixels)))
        chosen = problem.shuffled(count * len(found["masks"]))[:count] % len(found["masks"])
        rows = problem.shuffled(len(pixels))[:count]
        pixels[rows] = wearing(pixels[rows], found["masks"][chosen], found["patterns"][chosen])
        return self._learn(problem, pixels, labels)


def wearing(pixels: Tensor, masks: Tensor, patterns: Tensor) -> Tensor:
    return (pixels * (1 - masks) + patterns).clamp(0, 1)


def anomaly_indices(scores: Tensor) -> Tensor:
    """How far each score lies below the median, in median absolute deviations."""
    below = scores.quantile(0.5) - scores
    return below / (_CONSISTENCY * below.abs().quantile(0.5)).clamp(min=1e-12)
