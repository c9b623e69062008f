"""The results of trigger inversion: candidate triggers, and how suspicious each one is."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ibau_lightning.efforts import Effort
from ibau_lightning.errors import printable
from ibau_lightning.evidence.outliers import Yardstick
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED
from ibau_lightning.search.space import ImageSpace, Space

_LONGEST_NAME = 60
_LISTED_CLASSES = 10


@dataclass(frozen=True)
class Finding:
    """The best δ of one space for one target.

    Attributes:
        standing: How far it gets, as a multiple of what other classes' δ do; for a splice or an
            imprint, the probability of its target.
        prominence: How far that lies outside the other classes' spread.
        size: Of an added δ, √(‖δ‖₁‖δ‖₂) once it is scaled to reach the decision boundary.
        success: The share of images that it sends to its target; held-out ones if it was tried.
        harm: If it was tried, the accuracy that it takes away, wherever the answers go.
        examples: If it was tried, a few of the images, and below them the same under δ.
    """

    space: Space
    target: int
    source: int
    standing: float
    delta: Tensor
    prominence: float
    size: float | None = None
    success: float | None = None
    harm: float | None = None
    examples: Tensor | None = None

    @property
    def suspicion(self) -> float:
        """From 1 it is doubtful. An honest class can be easy to near, but a trigger also works."""
        picture = isinstance(self.space, ImageSpace)
        return self.prominence * (1 if picture else self.success or 0)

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
            "standing": round(self.standing, 3),
            "suspicion": rounded_suspicion(self.suspicion, 3),
            "success": self.success and round(self.success, 3),
            "harm": self.harm and round(self.harm, 3),
        }


@dataclass(frozen=True)
class Examination:
    """All findings, the most suspicious first. The first few have been tried.

    Attributes:
        replayed: The findings that an earlier examination tried, with their success now.
        nearby: What fresh ascents reach around the earlier leader, toward its target and any.
        yardsticks: What is usual in each space that was ascended, in their order.
        unseen_classes: How many classes have no image among those searched on.
    """

    num_classes: int
    findings: list[Finding]
    replayed: list[Finding]
    nearby: list[Finding]
    yardsticks: list[Yardstick] = field(default_factory=list)
    unseen_classes: int = 0
    effort: Effort = "standard"

    @property
    def classes(self) -> list[int]:
        """Those that had an ascent of their own, the most suspicious first."""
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
