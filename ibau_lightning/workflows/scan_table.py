"""`scan.csv`: one row for each image, and the summary of those rows."""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ibau_lightning.data.batches import NO_LABEL
from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.files import escape_cell
from ibau_lightning.screening.results import Ratings

SCAN_FORMAT = 1
COLUMNS = (
    *("index", "filepath", "label", "prediction", "corrected", "score", "flagged"),
    *("error", "format_version"),
)


class Rated(NamedTuple):
    """What screening says of one image, as plain values. The middle fields are `Ratings`'.

    Attributes:
        position: The image's position in the data as given.
        label: Its class in the data, or NO_LABEL.
        held_out: Whether the fit never had this image.
        error: Why it could not be read. It then has no rating.
    """

    position: int
    label: int
    prediction: int | None = None
    corrected: int | None = None
    score: float | None = None
    flagged: bool = False
    matched: bool = False
    held_out: bool = True
    error: str = ""


def plain_ratings(ratings: Ratings) -> Iterator[tuple[Any, ...]]:
    """Each image's values, in the order of the fields."""
    return zip(*(column.tolist() for column in ratings), strict=True)


def write_table(
    path: Path, batches: Iterable[Sequence[Rated]], filepath: Callable[[int], str]
) -> None:
    """Write the rows a batch at a time. `filepath` gives the file at a position in the data."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        for row in (row for batch in batches for row in batch):
            label = None if row.label == NO_LABEL else row.label
            score = None if row.score is None else round(row.score, 4)
            rating = row.prediction, row.corrected, score, row.flagged
            cells = row.position, filepath(row.position), label, *rating, row.error, SCAN_FORMAT
            writer.writerow(map(escape_cell, cells))


def add_to_summary(summary: ScreeningSummary, batch: Sequence[Rated]) -> None:
    readable = [row for row in batch if not row.error]
    summary.unreadable += len(batch) - len(readable)

    def column(name: str) -> Tensor:
        return torch.tensor([getattr(row, name) for row in readable])

    if readable:
        summary.add(Ratings(*map(column, Ratings._fields)), column("position"), column("held_out"))
