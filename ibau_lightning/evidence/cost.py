"""The accuracy that cleaning cost, and whether that was within the budget."""

import math
from typing import Literal, NamedTuple

from ibau_lightning.evidence.record import Evidence

BudgetStatus = Literal["kept", "unresolved", "exceeded", "clearly_exceeded"]
# A class is named if it lost this much more than the rest, and three standard errors too.
_UNEVEN_LOSS = 0.1
# A difference of this many standard errors is taken to be beyond chance.
_CLEAR = 2


class Cost(NamedTuple):
    """The accuracy lost on the held-out images, as fractions.

    Attributes:
        lost: Negative for a gain. Without labels, it is the share of predictions that changed.
        error: The standard error of `lost`.
        worst_class: A class that lost far more than the others, if there is one.
        worst_lost: What that class lost.
    """

    lost: float
    error: float
    worst_class: int | None
    worst_lost: float | None


def cost_of(before: Evidence, after: Evidence) -> Cost:
    lost = before.correct.double() - after.correct.double()
    # The spread is that of the whole set, since a class of three images can show none.
    spread = float(lost.std(correction=0))
    worst: tuple[float, int] | None = None
    for label in before.labels.unique().tolist():
        own, rest = lost[before.labels == label], lost[before.labels != label]
        if float(own.mean() - rest.mean()) > max(_UNEVEN_LOSS, 3 * spread / math.sqrt(len(own))):
            worst = max(worst or (0.0, 0), (float(own.mean()), label))
    # Even if no prediction changed, the images cannot resolve less than one of them.
    error = max(spread / math.sqrt(len(lost)), 1 / len(lost))
    return Cost(float(lost.mean()), error, worst and worst[1], worst and worst[0])


def budget_status(before: Evidence, after: Evidence, allowed: float) -> BudgetStatus:
    """Compare the measured cost with the budget. It is "unresolved" if the images cannot tell."""
    lost, error, _, _ = cost_of(before, after)
    # Counted in whole images, a cost can equal the budget but for rounding.
    over = round(lost - allowed, 9)
    if before.labelled and over > 0:
        return "clearly_exceeded" if over > _CLEAR * error else "exceeded"
    if before.examination.unseen_classes:
        return "unresolved"
    # This holds without labels too, since only a changed prediction can lose accuracy.
    clearly_under = -over >= _CLEAR * error
    precise = before.labelled and _CLEAR * error <= allowed
    return "kept" if clearly_under or precise else "unresolved"


def points(fraction: float) -> str:
    """A difference between two rates, in percentage points."""
    return f"{100 * fraction:.1f} points"
