"""What an examination finds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ibau_lightning.efforts import Effort
from ibau_lightning.evidence.outliers import Yardstick
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED
from ibau_lightning.search.space import ImageSpace, Space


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
        target = f"class {class_name(self.target, names)}"
        if self.space.hides_image:
            return f"{kind} gives {target}"
        share = "" if self.examples is None else f"{self.success:.0%} of held-out "
        source = "" if self.source == ANY_CLASS else f" of class {class_name(self.source, names)}"
        to = "various wrong classes" if self.target == UNTARGETED else target
        return f"{kind} sends {share}images{source} to {to}"

    def as_json(self) -> dict[str, Any]:
        figures = {
            name: getattr(self, name) for name in ("standing", "suspicion", "success", "harm")
        }
        rounded = {name: figure and round(figure, 3) for name, figure in figures.items()}
        return {"space": self.space.name, "target": self.target, **rounded}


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


def class_name(index: int, names: Mapping[int, str]) -> str:
    if index == UNTARGETED:
        return "any wrong class"
    return f"{index} ({names[index]})" if index in names else str(index)
