"""What is known about a network at one moment, and what changed between two."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ibau_lightning.evidence.findings import Examination
from ibau_lightning.evidence.suspicion import Suspicion, suspicion_of
from ibau_lightning.minimax.problem import UNTARGETED

# A class is named if it lost this much more than the rest, and three standard errors too.
_UNEVEN_LOSS = 0.1


@dataclass(frozen=True)
class Evidence:
    """Scores on held-out images, which of them are right, and a fresh search for triggers.

    Attributes:
        labelled: If not, the original network's answers count as right.
    """

    scores: dict[str, float]
    correct: Tensor
    labels: Tensor
    examination: Examination
    labelled: bool = True

    @property
    def suspicion(self) -> Suspicion:
        return suspicion_of(self.examination.findings)

    @property
    def measure(self) -> str:
        """What `acc` means."""
        return "accuracy" if self.labelled else "agreement"

    @property
    def images(self) -> list[int]:
        return self.labels.bincount(minlength=self.examination.num_classes).tolist()

    def as_json(self) -> dict[str, Any]:
        examined, classes = self.examination, range(self.examination.num_classes)
        hits = self.labels[self.correct].bincount(minlength=len(classes)).tolist()
        sizes: dict[int, float] = {}
        standings: dict[str, dict[str, float]] = {}
        for found in reversed(examined.findings):
            standings.setdefault(found.space.name, {})[str(found.target)] = round(found.standing, 3)
            if found.size is not None:
                sizes[found.target] = min(round(found.size, 3), sizes.get(found.target, math.inf))
        largest = max(sizes.values())
        return {
            **self.scores,
            "acc_per_class": [
                round(right / total, 6) if total else None
                for right, total in zip(hits, self.images, strict=True)
            ],
            "trigger_sizes": [sizes.get(target, largest) for target in classes],
            "untargeted_trigger_size": sizes.get(UNTARGETED, min(sizes.values())),
            "suspected_targets": self.suspicion.targets,
            "suspected_untargeted": self.suspicion.untargeted,
            "evidence": self.suspicion.level,
            "suspicion": round(self.suspicion.score, 3),
            "searched_classes": sorted(examined.classes),
            "standings": standings,
            "tried": [f.as_json() for f in examined.findings if f.examples is not None],
            "replayed": [found.as_json() for found in examined.replayed],
            "nearby": [found.as_json() for found in examined.nearby],
        }


class Cost(NamedTuple):
    """Accuracy lost on the held-out images, its standard error, and a class that lost far more."""

    lost: float
    error: float
    worst_class: int | None
    worst_lost: float | None


def cost_of(before: Evidence, after: Evidence) -> Cost:
    lost = before.correct.double() - after.correct.double()
    worst: tuple[float, int] | None = None
    for label in before.labels.unique().tolist():
        own, rest = lost[before.labels == label], lost[before.labels != label]
        beyond = float(own.mean() - rest.mean())
        # Of the whole set's spread, since a class of three images can show none.
        if beyond > max(_UNEVEN_LOSS, 3 * float(lost.std(correction=0)) / math.sqrt(len(own))):
            worst = max(worst or (0.0, 0), (float(own.mean()), label))
    error = float(lost.std(correction=0)) / math.sqrt(len(lost))
    return Cost(float(lost.mean()), error, worst and worst[1], worst and worst[0])
