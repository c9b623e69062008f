"""Inverts a trigger for each class in one space, and compares each class with the others."""

import torch
from torch import Tensor

from ibau_lightning.evidence.findings import Finding
from ibau_lightning.evidence.outliers import RobustSpread
from ibau_lightning.minimax.balls import l2_scale
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED, Problem
from ibau_lightning.search.ascent import (
    Judged,
    Starts,
    anomaly_scores_of,
    climb,
    judge,
    stray,
    strayed_to,
)
from ibau_lightning.search.margins import aims_at
from ibau_lightning.search.space import Space

JUDGING_IMAGES = 20
# The anomaly score from which an untargeted δ is doubtful. Any wrong class is easier to reach
# than a given one.
_UNTARGETED = 2.0


class ClassInversion:
    """The best δ for each of `classes`, from `repeats` ascents in each variant of a space."""

    def __init__(
        self, problem: Problem, space: Space, classes: Tensor, repeats: int, steps: int
    ) -> None:
        self.space, self._problem, self._peers = space, problem, len(classes)
        self._sample = problem.shuffled(len(problem.clean.labels))[:JUDGING_IMAGES]
        aims = aims_at(classes, problem.num_classes)
        starts = [Starts(way, aims, problem.zeros(len(aims))) for way in space.variants()]
        deltas = torch.cat([ended.deltas for ended in climb(problem, starts * repeats, steps)])
        judged = self._judge(classes.repeat(len(starts) * repeats), deltas)
        best = judged.margins.view(-1, len(aims)).argmax(0) * len(aims)
        best += torch.arange(len(aims), device=best.device)
        self._targets, self._deltas = classes, deltas[best]
        self._judged = Judged(*(column[best] for column in judged))
        for own in deltas.split(len(aims))[:: len(starts)] if space.untargeted else ():
            free = stray(problem, Starts(space, aims, own), steps)
            self._enter(strayed_to(judge(problem, free, self._sample)), free.deltas)

    def resume(self, earlier: Finding, steps: int) -> None:
        """Make one more ascent, from a δ that misled the network before it was cleaned."""
        deltas = earlier.delta.to(self._deltas)[None]
        targets = self._targets.new_tensor([earlier.target])
        start = Starts(self.space, aims_at(targets, self._problem.num_classes), deltas)
        self._enter(targets, climb(self._problem, [start], steps)[0].deltas)

    def _enter(self, targets: Tensor, deltas: Tensor) -> None:
        """Add δ that are rated too, but that the other classes are not compared with."""
        columns = zip(self._judged, self._judge(targets, deltas), strict=True)
        self._judged = Judged(*map(torch.cat, columns))
        self._targets = torch.cat([self._targets, targets])
        self._deltas = torch.cat([self._deltas, deltas])

    def results(self, earlier: RobustSpread | None) -> tuple[list[Finding], RobustSpread]:
        """Returns a finding for each δ, and the classes' usual gain and spread in this space."""
        margins, unaided, _, _, success = self._judged
        anomaly_scores, ordinary, gap = anomaly_scores_of(self._judged, self._peers)
        # The final margin favours a class that starts near the boundary, and the gain favours one
        # that starts far from it. Their mean favours neither.
        gains = (margins - (unaided - gap) / 2) / gap
        usual = RobustSpread.of(gains, self._peers, self.space.least_spread)
        # Cleaning hardens most classes. One that it hardened less has not become a backdoor.
        reference = usual.at_least(earlier) if earlier else usual
        prominences = reference.deviations(gains) / self.space.clean_deviations
        # An all-to-all trigger scatters the classes, so it cannot be judged by their spread.
        ordinary = ordinary.maximum(earlier.middle * gap) if earlier else ordinary
        untargeted = ((margins + gap) / ordinary / _UNTARGETED).clamp(min=0)
        prominences = prominences.where(self._targets != UNTARGETED, untargeted)
        figures = torch.stack([anomaly_scores, prominences, success, margins / gap + 1], 1).tolist()
        findings = []
        for target, delta, row in zip(self._targets.tolist(), self._deltas, figures, strict=True):
            anomaly_score, prominence, works, way = row
            size = _size(delta, way) if self.space.additive else None
            findings.append(
                Finding(
                    self.space, target, ANY_CLASS, anomaly_score, delta, prominence, size, works
                )
            )
        return findings, usual.typical()

    def _judge(self, targets: Tensor, deltas: Tensor) -> Judged:
        found = Starts(self.space, aims_at(targets, self._problem.num_classes), deltas)
        return judge(self._problem, found, self._sample)


def _size(delta: Tensor, way: float) -> float:
    """The size of δ as if at 3×32×32, scaled up by the share of the `way` that it goes."""
    scale = l2_scale(delta[None])
    return float((delta.abs().sum() * delta.norm() / scale**3).sqrt()) / max(way, 0.01)
