"""The verdicts that `audit` and `clean` would give on a victim, compared with the ground truth."""

from ibau_lightning.bench.rows import Row
from ibau_lightning.data.images import Images
from ibau_lightning.data.pool import Pool
from ibau_lightning.evidence.verdict import Evidence, judge, judge_audit
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.modules.base import ClassifierModule
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.workflows.gathering import gather_evidence
from ibau_lightning.workflows.held_out import HeldOutScores

_HELD_OUT = 200


class Auditor:
    """Examines a network now, and again once it has been cleaned. It never sees the trigger."""

    def __init__(
        self, module: ClassifierModule, data: PoisonedDataModule, images: Images, seed: int
    ) -> None:
        self._module, self._data, self._seed = module, data, seed
        with evaluating(module):
            pool = Pool.gather(images.batches())
            self._searched = pool.answered_by(lambda pixels: module(pixels.to(module.device)))
        self._scores = HeldOutScores(Pool.gather([next(data.scoring_set.batches(_HELD_OUT))]), [])
        self._before = self._evidence(None)

    def after_cleaning(self, outcome: str) -> Row:
        before, after = self._before, self._evidence(self._before)
        row: Row = {
            "verdict_before": judge_audit(before, {}).level,
            "evidence_before": before.suspicion.level,
            "verdict": judge(before, after, outcome, {}, len(self._searched)).level,
            "audit": {"before": before.as_json(), "after": after.as_json()},
        }
        if self._data.attacks:
            named = [*before.suspicion.targets, *["next"] * before.suspicion.untargeted]
            row["target_named"] = any(attack.target in named for attack in self._data.attacks)
        return row

    def _evidence(self, before: Evidence | None) -> Evidence:
        return gather_evidence(
            self._module, self._scores, self._searched, self._seed, False, before
        )
