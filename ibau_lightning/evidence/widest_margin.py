"""A statistic that cleaning never optimises against: the widest margin of any whole picture.

A trigger has to outvote an image, so a picture full of it reaches a margin that no honest class
does (Wang et al., MM-BD, 2024).
"""

import torch
from torch import Tensor

from ibau_lightning.evidence.outliers import Yardstick
from ibau_lightning.minimax.problem import ANY_CLASS, Problem
from ibau_lightning.search.ascent import IMAGES_PER_PASS, peers_median
from ibau_lightning.search.margins import aims_at, log_odds
from ibau_lightning.search.space import ImageSpace, InvertedTriggers

# Signed steps that can cross the pixel range within ten, and end at a fifth of that length.
_STEP = 0.12
_MOMENTUM = 0.6


class Margin(ImageSpace):
    """δ is a whole picture, grown from grey noise for each of `classes`."""

    description = "a picture with an outsized margin"
    hides_image = True

    def __init__(self, classes: Tensor) -> None:
        self._classes = classes

    def prominence(self, standings: Tensor) -> Tensor:
        ratios = standings.clamp(min=0.1).log()
        usual = Yardstick.of(ratios, len(ratios), self.least_spread)
        return usual.deviations(ratios) / self.honest_deviations

    def act(self, pixels: Tensor, deltas: Tensor) -> Tensor:
        return deltas

    def find(self, problem: Problem, steps: int) -> InvertedTriggers:
        aims = aims_at(self._classes, problem.num_classes)
        grown = [_grown(problem, part, 2 * steps) for part in aims.split(IMAGES_PER_PASS)]
        pictures, logits = map(torch.cat, zip(*grown, strict=True))
        margins = log_odds(logits, aims).nan_to_num(0, 0, 0).clamp(min=0)
        standings = margins / peers_median(margins, len(margins)).clamp(min=1)
        return InvertedTriggers(
            pictures, self._classes, torch.full_like(self._classes, ANY_CLASS), standings
        )


def _grown(problem: Problem, aims: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    pictures = problem.zeros(len(aims)).normal_(0.5, 0.1, generator=problem.generator).clamp(0, 1)
    velocity = torch.zeros_like(pictures)
    for step in range(steps):
        logits = problem.network(pictures.requires_grad_())
        (slope,) = torch.autograd.grad(log_odds(logits, aims).sum(), pictures)
        velocity = _MOMENTUM * velocity + slope.nan_to_num(0, 0, 0)
        pace = 1 - 0.8 * step / steps
        pictures = (pictures.detach() + _STEP * pace * velocity.sign()).clamp(0, 1)
    return pictures, logits.detach()
