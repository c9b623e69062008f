"""The first sign of a trigger: cleaning takes away the margin that it gave its image."""

from typing import NamedTuple

import torch
from torch import Tensor

# Of a normal distribution, in median absolute deviations.
_STANDARD_DEVIATION = 1.48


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
