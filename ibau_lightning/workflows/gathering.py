"""Trigger inversion with a progress bar: once in `audit`, and before and after in `clean`."""

from collections.abc import Sequence

from rich.progress import Progress

from ibau_lightning.data.pool import Pool
from ibau_lightning.efforts import Effort
from ibau_lightning.evidence.examination import examine
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.modules.base import ClassifierModule, eager_classifier_of
from ibau_lightning.search.space import Space
from ibau_lightning.workflows.held_out import HeldOutScores


def gather_evidence(
    module: ClassifierModule,
    scores: HeldOutScores,
    searched: Pool,
    seed: int,
    progress: bool,
    before: Evidence | None = None,
    effort: Effort = "standard",
    spaces: Sequence[Space] = (),
) -> Evidence:
    """`spaces` are searched beside the usual ones."""
    scored, held_out = scores.of(module), scores.images
    with Progress(disable=not progress) as bar:
        task = bar.add_task(
            f"Searching the {'cleaned' if before else 'original'} model for triggers", total=1
        )
        found = examine(
            eager_classifier_of(module),
            searched,
            held_out,
            seed,
            before.examination if before else None,
            lambda share: bar.advance(task, share),
            effort,
            spaces,
        )
    return Evidence(scored.scores, scored.correct, held_out.labels, found, held_out.labelled)
