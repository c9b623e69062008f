"""The results of trigger inversion: candidate triggers, and how suspicious each one is."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ibau_lightning.efforts import Effort
from ibau_lightning.errors import printable
from ibau_lightning.evidence.outliers import RobustSpread
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED
from ibau_lightning.search.space import ImageSpace, Space

_LONGEST_NAME = 60
_LISTED_CLASSES = 10


@dataclass(frozen=True)
class Finding:
    """The best δ of one space for one target.

    Attributes:
        source: The only class whose images it works on, or `ANY_CLASS`.
        anomaly_score: How far it moves the log odds, as a multiple of what other classes' δ do.
            For a splice or an imprint, it is the probability of the target.
        prominence: How far it lies outside the other classes' spread, where 1 is the most that a
            class without a backdoor usually reaches.
        size: For an added δ, √(‖δ‖₁‖δ‖₂) once it is scaled to reach the decision boundary.
        success: The share of images that it sends to its target; held-out ones if it was tested.
        harm: If it was tested, the accuracy that it takes away, whichever classes the images get.
        examples: If it was tested, a few of the images, and below them the same images under δ.
    """

    space: Space
    target: int
    source: int
    anomaly_score: float
    delta: Tensor
    prominence: float
    size: float | None = None
    success: float | None = None
    harm: float | None = None
    examples: Tensor | None = None

    @property
    def suspicion(self) -> float:
        """From 1 it is doubtful. Success counts, since any class can be easy to approach."""
        whole_image = isinstance(self.space, ImageSpace)
        return self.prominence * (1 if whole_image else self.success or 0)

    def describe(self, names: Mapping[int, str]) -> str:
        kind = self.space.description or f"a change in the space {self.space.name!r}"
        target = class_name(self.target, names)
        if self.space.hides_image:
            return f"{kind} is assigned to {target}"
        share = "" if self.examples is None else f"{self.success:.0%} of held-out "
        source = "" if self.source == ANY_CLASS else f" of {class_name(self.source, names)}"
        to = "various wrong classes" if self.target == UNTARGETED else target
        return f"{kind} sends {share}images{source} to {to}"

    def as_json(self) -> dict[str, Any]:
        return {
            "space": self.space.name,
            "target": self.target,
            "standing": round(self.anomaly_score, 3),
            "suspicion": rounded_suspicion(self.suspicion, 3),
            "success": self.success and round(self.success, 3),
            "harm": self.harm and round(self.harm, 3),
        }


@dataclass(frozen=True)
class Examination:
    """The results of trigger inversion on one network.

    Attributes:
        findings: The most suspicious first. The first few have been tested on held-out images.
        replayed: The findings that an earlier examination tested, with their success now.
        nearby: What new ascents reach near the earlier top finding, toward its target and any.
        spreads: The classes' usual gain and spread in each space that was ascended, in order.
        unseen_classes: How many classes have no image among those that the search had.
    """

    num_classes: int
    findings: list[Finding]
    replayed: list[Finding]
    nearby: list[Finding]
    spreads: list[RobustSpread] = field(default_factory=list)
    unseen_classes: int = 0
    effort: Effort = "standard"

    @property
    def classes(self) -> list[int]:
        """The classes that had an ascent of their own, the most suspicious first."""
        ascended = (f.target for f in self.findings if not isinstance(f.space, ImageSpace))
        return [target for target in dict.fromkeys(ascended) if target != UNTARGETED]


def rounded_suspicion(score: float, digits: int) -> float:
    """Never rounded up to 1, which would read as doubtful."""
    return round(score if score >= 1 else min(score, 1 - 10**-digits), digits)


def class_name(index: int, names: Mapping[int, str]) -> str:
    """Such as "class 0 (airplane)". A name may come from the suspect, so it is made printable."""
    if index == UNTARGETED:
        return "any wrong class"
    name = names.get(index, str(index))
    if name == str(index):
        return f"class {index}"
    return f"class {index} ({printable(name[:_LONGEST_NAME])}{'…' * (len(name) > _LONGEST_NAME)})"


def class_list(indices: Iterable[int], names: Mapping[int, str]) -> str:
    """Such as "class 0 (airplane) and class 3 (cat)"; empty if there are none."""
    parts = [class_name(index, names) for index in indices]
    if len(parts) > _LISTED_CLASSES + 1:
        parts[_LISTED_CLASSES:] = [f"{len(parts) - _LISTED_CLASSES} other classes"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
