"""Rates the images that `audit` and `clean` hold in memory."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ibau_lightning.data.batches import images_per_batch
from ibau_lightning.data.pool import Pool
from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.intake.user_data import Origins
from ibau_lightning.models.classifier import Classifier, evaluating
from ibau_lightning.screening.detector import Detector
from ibau_lightning.screening.results import Ratings
from ibau_lightning.workflows.scan_table import Rated, add_to_summary, plain_ratings

_MOST_SCORED = 1000


class Split(NamedTuple):
    """A run's images, by what they are used for.

    Attributes:
        scored: Held out of the fit. Accuracy is measured on them.
        spare: Held out as well, but only rated, so that a rare trigger's removal can be confirmed.
        fitted: What the fit and trigger inversion run on.
    """

    scored: Pool
    spare: Pool
    fitted: Pool

    @classmethod
    def of(cls, pool: Pool, screens: bool) -> "Split":
        scored, rest = pool.split(min(_MOST_SCORED, len(pool) // 5))
        return cls(scored, *rest.split((len(pool) // 5 - len(scored)) * screens))


class Screened(NamedTuple):
    """What a detector says of a `Split`.

    Attributes:
        rows: For `scan.csv`.
        summary: For the verdict and the report.
        kept: Which of the scored images show no sign of a trigger.
        ordinary: The split without the images that do.
    """

    rows: list[Rated]
    summary: ScreeningSummary
    kept: Tensor
    ordinary: Split


@torch.no_grad()
def screen_split(
    detector: Detector, original: Classifier, cleaned: Classifier, split: Split, origins: Origins
) -> Screened:
    """`origins.rows` counts through the split's parts in their order."""
    first = next(cleaned.network.parameters())
    size = images_per_batch(split.fitted.levels.shape, cleaned.images_per_pass or 64)
    with evaluating(original.network), evaluating(cleaned.network):
        num_classes = cleaned.count_classes(split.fitted.pixels(slice(2)).to(first))
        batches = [
            detector.rate(original, cleaned, pixels.to(first))
            for part in split
            if len(part)
            for pixels, _ in part.batches(size)
        ]
    ratings = Ratings(*map(torch.cat, zip(*batches, strict=True)))

    # A duplicate is no further evidence, so only an image's first row counts as held out.
    plain, rows = [*plain_ratings(ratings)], []
    unseen = set(range(len(split.scored) + len(split.spare)))
    for position, label, row in zip(*(column.tolist() for column in origins), strict=True):
        rows.append(Rated._make((position, label, *plain[row], row in unseen, "")))
        unseen.discard(row)
    summary = ScreeningSummary(num_classes, detector.accusations)
    add_to_summary(summary, rows)
    summary.load_examples(
        lambda positions: (
            _image(split, int(row))
            for row in origins.rows[torch.searchsorted(origins.positions, positions)]
        )
    )

    ordinary = (~(ratings.flagged | ratings.matched)).split([len(part) for part in split])
    kept = [each if each.any() else ~each for each in ordinary]  # Something must be left to score.
    parts = (p if k.all() else p.select(k) for p, k in zip(split, kept, strict=True))
    return Screened(rows, summary, kept[0], Split(*parts))


def _image(parts: Sequence[Pool], row: int) -> Tensor:
    first, *rest = parts
    return (
        first.pixels(slice(row, row + 1))[0] if row < len(first) else _image(rest, row - len(first))
    )
