"""The verdicts that `audit` and `clean` would give on a victim, compared with the ground truth."""

import torch

from ibau_lightning.bench.detection import Screening
from ibau_lightning.bench.rows import Row
from ibau_lightning.data.images import Images
from ibau_lightning.data.pool import Pool
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.evidence.verdict import judge, judge_audit
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.modules.base import ClassifierModule
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.workflows.gathering import gather_evidence
from ibau_lightning.workflows.held_out import HeldOutScores

_HELD_OUT = 200


class Auditor:
    """Examines a network now, and again once it has been cleaned. It never sees the trigger.

    Args:
        module: The defence, before its fit.
        data: The victim's data. Some of its scoring images measure the accuracy.
        fitted: The images that the defence is given.
        seed: Seeds the trigger inversion.
    """

    def __init__(
        self, module: ClassifierModule, data: PoisonedDataModule, fitted: Images, seed: int
    ) -> None:
        self._module, self._data, self._seed, self._fitted = module, data, seed, len(fitted)
        with evaluating(module):
            pool = Pool.gather(fitted.batches())
            self._searched = pool.labelled_by(lambda pixels: module(pixels.to(module.device)))
        self._scores = HeldOutScores(Pool.gather([next(data.scoring_set.batches(_HELD_OUT))]), [])
        self._before = self._evidence(None)

    def after_cleaning(self, outcome: str, screening: Screening | None) -> Row:
        """`screening` rates the fitted images, and after them any that the fit never had."""
        before, after = self._before, self._evidence(self._before)
        if screening:
            summary = ScreeningSummary(screening.num_classes, screening.accusations)
            indices = torch.arange(len(screening.ratings.score))
            summary.add(screening.ratings, indices, held_out=indices >= self._fitted)
            before = before.screened(summary, None, cleaned=False)
            after = after.screened(summary, None, cleaned=True)
        budget = getattr(self._module, "accuracy_budget", None)
        row: Row = {
            "verdict_before": judge_audit(before, {}).level,
            "evidence_before": before.strength,
            "verdict": judge(before, after, outcome, {}, len(self._searched), budget).level,
            "audit": {"before": before.as_json(), "after": after.as_json()},
        }
        if self._data.attacks:
            named = [*before.targets, *["next"] * before.suspicion.untargeted]
            row["target_named"] = any(attack.target in named for attack in self._data.attacks)
        return row

    def _evidence(self, before: Evidence | None) -> Evidence:
        return gather_evidence(
            self._module, self._scores, self._searched, self._seed, False, before
        )
