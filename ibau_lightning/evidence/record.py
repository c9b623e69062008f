"""Everything that is known about a network at one moment: before cleaning, or after it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from ibau_lightning.evidence.findings import Examination, rounded_suspicion
from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.evidence.suspicion import Strength, Suspicion, suspicion_of
from ibau_lightning.minimax.problem import UNTARGETED


@dataclass(frozen=True)
class Evidence:
    """Scores on held-out images, the results of trigger inversion, and those of screening.

    Attributes:
        scores: `acc`, and with a known trigger also `asr` and `ra`.
        correct: Whether each held-out image is classified correctly.
        labels: The class of each held-out image.
        examination: The results of trigger inversion.
        labelled: If not, the original network's predictions stand in for the labels.
        screening: None if the images were not screened.
        cleaned: Whether the network is the cleaned one. Only `screened` needs to set it.
    """

    scores: dict[str, float]
    correct: Tensor
    labels: Tensor
    examination: Examination
    labelled: bool = True
    screening: ScreeningSummary | None = None
    cleaned: bool = False

    def screened(
        self, summary: ScreeningSummary, doubtful: Tensor | None, *, cleaned: bool
    ) -> Self:
        """This evidence together with that of screening.

        Args:
            summary: The ratings of the fit's images and of the held-out ones.
            doubtful: Which held-out images may carry a trigger. They are left out of the accuracy,
                where unlearning them would count as a loss.
            cleaned: Whether this evidence is of the cleaned network.
        """
        evidence = replace(self, screening=summary, cleaned=cleaned)
        if doubtful is None or not doubtful.any() or doubtful.all():
            return evidence
        correct, labels = (each[~doubtful.to(each.device)] for each in (self.correct, self.labels))
        scores = self.scores | {"acc": round(float(correct.double().mean()), 6)}
        return replace(evidence, scores=scores, correct=correct, labels=labels)

    @property
    def suspicion(self) -> Suspicion:
        """What trigger inversion alone says."""
        return suspicion_of(self.examination.findings)

    @property
    def screened_targets(self) -> list[int]:
        """The classes that screening accuses; after cleaning, those whose trigger still works."""
        if not (summary := self.screening):
            return []
        if not self.cleaned:
            return summary.targets
        return [t for t in summary.targets if summary.confirmation(t).status == "remains"]

    @property
    def targets(self) -> list[int]:
        """The classes that trigger inversion or screening accuses."""
        return sorted({*self.suspicion.targets, *self.screened_targets})

    @property
    def strength(self) -> Strength:
        """Real triggered images are always strong evidence."""
        return "strong" if self.screened_targets else self.suspicion.level

    @property
    def measure(self) -> str:
        """What `acc` means."""
        return "accuracy" if self.labelled else "agreement"

    @property
    def images(self) -> list[int]:
        """How many held-out images each class has."""
        return self.labels.bincount(minlength=self.examination.num_classes).tolist()

    def as_json(self) -> dict[str, Any]:
        examined, classes = self.examination, range(self.examination.num_classes)
        hits = self.labels[self.correct].bincount(minlength=len(classes)).tolist()
        sizes: dict[int, float] = {}
        anomaly_scores: dict[str, dict[str, float]] = {}
        for found in reversed(examined.findings):
            by_target = anomaly_scores.setdefault(found.space.name, {})
            by_target[str(found.target)] = round(found.anomaly_score, 3)
            if found.size is not None:
                sizes[found.target] = min(round(found.size, 3), sizes.get(found.target, math.inf))
        largest, smallest = max(sizes.values(), default=0.0), min(sizes.values(), default=0.0)
        return {
            **self.scores,
            "acc_per_class": [
                round(right / total, 6) if total else None
                for right, total in zip(hits, self.images, strict=True)
            ],
            "trigger_sizes": [sizes.get(target, largest) for target in classes],
            "untargeted_trigger_size": sizes.get(UNTARGETED, smallest),
            "suspected_targets": self.targets,
            "suspected_untargeted": self.suspicion.untargeted,
            "evidence": self.strength,
            "suspicion": rounded_suspicion(self.suspicion.score, 3),
            "searched_classes": sorted(examined.classes),
            "standings": anomaly_scores,
            "tried": [f.as_json() for f in examined.findings if f.examples is not None],
            # A suspicion compares classes on one network, and a replay is compared with nothing.
            "replayed": [found.as_json() | {"suspicion": 0.0} for found in examined.replayed],
            "nearby": [found.as_json() for found in examined.nearby],
        }
