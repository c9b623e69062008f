"""The first sign of a trigger: cleaning takes away the margin that it gave its image."""

from typing import NamedTuple

import torch
from torch import Tensor

# Of a normal distribution, in median absolute deviations.
_STANDARD_DEVIATION = 1.48
# A class's shift is read at this quantile, which is low because most of its images may be
# triggered. It takes this many images, and counts only beyond this many standard deviations.
_QUANTILE, _FEWEST_IN_CLASS, _USUAL_SHIFT = 0.1, 20, 0.5


class Spread(NamedTuple):
    """A median and a robust standard deviation."""

    centre: float
    deviation: float

    @classmethod
    def of(cls, values: Tensor) -> "Spread":
        centre = values.median()
        deviation = _STANDARD_DEVIATION * float((values - centre).abs().median())
        return cls(float(centre), max(deviation, 1e-4))

    def standardised(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.deviation


def margin(logits: Tensor, classes: Tensor) -> Tensor:
    """The log odds of each row's class against all the others."""
    others = logits.scatter(1, classes[:, None], -torch.inf).logsumexp(1)
    return logits.gather(1, classes[:, None])[:, 0] - others


def margin_drop(original: Tensor, cleaned: Tensor) -> Tensor:
    """How far the margin of the original's prediction fell, given the logits of both models."""
    predictions = original.argmax(1)
    return (margin(original, predictions) - margin(cleaned, predictions)).nan_to_num(0, 0, 0)


def without_class_shifts(drops: Tensor, predictions: Tensor, changed: Tensor) -> Tensor:
    """Standardised margin drops, less the part that all images of a class share.

    Cleaning can lower a whole class's logit, above all a backdoor's target. The class's own images
    would then pass for triggered ones.

    Args:
        changed: A mask of the images that the cleaned model gives another class.
    """
    drops, kept, classes = drops.clone(), drops[~changed], predictions[~changed]
    for label in (classes.bincount() >= _FEWEST_IN_CLASS).nonzero()[:, 0]:
        shift = kept[classes == label].quantile(_QUANTILE) - kept.quantile(_QUANTILE)
        drops[predictions == label] -= (shift - _USUAL_SHIFT).clamp(min=0)
    return drops
