"""Which classes the findings accuse, and how firmly."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ibau_lightning.evidence.examination import Finding
from ibau_lightning.minimax.problem import UNTARGETED


class Bar(NamedTuple):
    """The standings from which a finding is doubtful, and strong."""

    doubtful: float
    strong: float = math.inf


# Set on the development split of configs/bench/population.yaml: `doubtful` just above the highest
# standing on a never-poisoned network, and `strong` well above it. A picture is no
# trigger, and halves of two road signs can honestly make a third, so alone those are never strong.
BARS = {
    "patch": Bar(2.0, 2.5),
    "faint": Bar(3.2, 4.0),
    "natural": Bar(2.15, 3.2),
    "colour": Bar(2.7, 3.5),
    "warp": Bar(1.8, 2.4),
    "splice": Bar(0.72),
    "imprint": Bar(0.8),
    "margin": Bar(2.15),
}
PICTURES = ("imprint", "margin")
# Any wrong class is easier to reach than a given one.
_UNTARGETED_HANDICAP = 1.3
# A backdoor bends the yardstick of the other classes, so a far weaker finding is only its echo.
_ECHO = 0.4
# A δ that fails on most held-out images is no working trigger, however it stands.
WORKING = 0.5


class Suspicion(NamedTuple):
    """How firm the evidence of a backdoor is.

    Attributes:
        accused: The findings that pass a bar, the strongest first.
    """

    level: Literal["none", "doubtful", "strong"]
    accused: list[Finding]

    @property
    def targets(self) -> list[int]:
        return sorted({found.target for found in self.accused} - {UNTARGETED})

    @property
    def untargeted(self) -> bool:
        """Whether a trigger leads to various classes, and no one suspect class explains it."""
        return bool(self.accused) and self.accused[0].target == UNTARGETED


def excess(found: Finding) -> float:
    """Its standing as a multiple of the doubtful one."""
    handicap = _UNTARGETED_HANDICAP if found.target == UNTARGETED else 1
    return found.standing / BARS[found.space.name].doubtful / handicap


def suspicion_of(findings: Sequence[Finding]) -> Suspicion:
    ranked = sorted((found for found in findings if excess(found) >= 1), key=excess, reverse=True)
    if not ranked:
        return Suspicion("none", [])
    classes = {found.target for found in ranked if excess(found) >= _ECHO * excess(ranked[0])}
    accused = [found for found in ranked if found.target in classes]
    pictured = {found.target for found in accused if found.space.name in PICTURES}
    # Two statistics that fail in different ways are strong together.
    strong = any(is_strong(f) or (is_trigger(f) and f.target in pictured) for f in accused)
    return Suspicion("strong" if strong else "doubtful", accused)


def is_trigger(found: Finding) -> bool:
    """Whether it stands out, and sends most held-out images to one class."""
    aimed = found.target != UNTARGETED and found.space.name not in PICTURES
    return aimed and excess(found) >= 1 and (found.success or 0) >= WORKING


def is_strong(found: Finding) -> bool:
    return is_trigger(found) and found.standing >= BARS[found.space.name].strong
