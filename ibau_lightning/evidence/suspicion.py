"""Decides which classes trigger inversion accuses, and how firmly."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from ibau_lightning.evidence.findings import Finding
from ibau_lightning.minimax.problem import UNTARGETED

Strength = Literal["none", "doubtful", "strong"]
# From this suspicion, a trigger is strong evidence by itself.
STRONG = 1.5
# From this suspicion, a whole-image finding confirms a doubtful trigger for the same class.
_CONFIRMING = 0.6
# Another class's δ can reuse a backdoor's trigger, so a finding must reach this share of the
# highest suspicion in its space.
_LEAST_SHARE = 0.4
# A δ that fails on most held-out images is no working trigger, however far it stands out.
WORKING = 0.5


class Suspicion(NamedTuple):
    """How firm the evidence of a backdoor is.

    Attributes:
        accused: The findings that are doubtful or worse, the strongest first.
        score: The highest suspicion of any finding; 1 or more if there are any accused.
    """

    level: Strength
    accused: list[Finding]
    score: float

    @property
    def targets(self) -> list[int]:
        return sorted({found.target for found in self.accused} - {UNTARGETED})

    @property
    def untargeted(self) -> bool:
        """Whether a trigger leads to various classes, and no one suspect class explains it."""
        return bool(self.accused) and self.accused[0].target == UNTARGETED


def suspicion_of(findings: Sequence[Finding]) -> Suspicion:
    ranked = sorted(findings, key=lambda found: -found.suspicion)
    highest = {found.space.name: found.suspicion for found in reversed(ranked)}
    accused = [f for f in ranked if f.suspicion >= max(1, _LEAST_SHARE * highest[f.space.name])]
    confirmed = {f.target for f in ranked if f.space.hides_image and f.suspicion >= _CONFIRMING}
    # Two statistics that fail in different ways are strong together.
    strong = any(is_strong(f) or (is_trigger(f) and f.target in confirmed) for f in accused)
    score = max(highest.values(), default=0.0)
    return Suspicion("strong" if strong else "doubtful" if accused else "none", accused, score)


def is_trigger(found: Finding) -> bool:
    """Whether it stands out, and sends most images to one class."""
    aimed = found.target != UNTARGETED and not found.space.hides_image
    return aimed and found.suspicion >= 1 and (found.success or 0) >= WORKING


def is_strong(found: Finding) -> bool:
    """δ must also keep the true class, since halves of two road signs can truly make a third."""
    return is_trigger(found) and found.space.keeps_label and found.suspicion >= STRONG
