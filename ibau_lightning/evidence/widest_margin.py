"""The maximum-margin statistic (Wang et al., MM-BD, 2024), which cleaning never optimises against.

A trigger has to outweigh the image that it is put on, so an image that is full of it reaches a
logit margin that no class without a backdoor does.
"""

import torch
from torch import Tensor

from ibau_lightning.evidence.outliers import RobustSpread
from ibau_lightning.minimax.problem import ANY_CLASS, Problem
from ibau_lightning.search.ascent import IMAGES_PER_PASS, peers_median
from ibau_lightning.search.margins import aims_at, log_odds
from ibau_lightning.search.space import ImageSpace, InvertedTriggers

# Signed steps that can cross the pixel range within ten, and end at a fifth of that length.
_STEP = 0.12
_MOMENTUM = 0.6


class Margin(ImageSpace):
    """δ is a whole image, optimised from grey noise for each of `classes`."""

    description = "a synthetic image with an unusually large logit margin"
    hides_image = True

    def __init__(self, classes: Tensor) -> None:
        self._classes = classes

    def prominence(self, anomaly_scores: Tensor) -> Tensor:
        ratios = anomaly_scores.clamp(min=0.1).log()
        usual = RobustSpread.of(ratios, len(ratios), self.least_spread)
        return usual.deviations(ratios) / self.clean_deviations

    def act(self, pixels: Tensor, deltas: Tensor) -> Tensor:
        return deltas

    def find(self, problem: Problem, steps: int) -> InvertedTriggers:
        aims = aims_at(self._classes, problem.num_classes)
        parts = [_optimised(problem, part, 2 * steps) for part in aims.split(IMAGES_PER_PASS)]
        images, logits = map(torch.cat, zip(*parts, strict=True))
        margins = log_odds(logits, aims).nan_to_num(0, 0, 0).clamp(min=0)
        anomaly_scores = margins / peers_median(margins, len(margins)).clamp(min=1)
        return InvertedTriggers(
            images, self._classes, torch.full_like(self._classes, ANY_CLASS), anomaly_scores
        )


def _optimised(problem: Problem, aims: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    images = problem.zeros(len(aims)).normal_(0.5, 0.1, generator=problem.generator).clamp(0, 1)
    velocity = torch.zeros_like(images)
    for step in range(steps):
        logits = problem.network(images.requires_grad_())
        (gradient,) = torch.autograd.grad(log_odds(logits, aims).sum(), images)
        velocity = _MOMENTUM * velocity + gradient.nan_to_num(0, 0, 0)
        decay = 1 - 0.8 * step / steps
        images = (images.detach() + _STEP * decay * velocity.sign()).clamp(0, 1)
    return images, logits.detach()
