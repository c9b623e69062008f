import torch

from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.screening.results import Accusation, Ratings

INDICES = torch.arange(600)
PREDICTED = INDICES % 3
MATCHED = (PREDICTED == 1) & (INDICES % 2 == 0)
FLAGGED = MATCHED & (INDICES % 10 != 0)
RATINGS = Ratings(PREDICTED, PREDICTED.where(~FLAGGED, 2), FLAGGED.float(), FLAGGED, MATCHED)
HELD_OUT = INDICES >= 300


def load(indices):
    return (indices % 256 / 255).view(-1, 1, 1, 1).expand(-1, 1, 2, 2)


def summarised(batches):
    summary = ScreeningSummary(3, [Accusation(1, 40, 0.99)])
    for rows in batches:
        ratings = Ratings(*(column[rows] for column in RATINGS))
        summary.add(ratings, rows, HELD_OUT[rows])
    summary.load_examples(load)
    return summary


def test_a_removal_counts_matched_images_that_the_fit_never_had():
    summary = summarised([INDICES])
    assert summary.confirmation(1)[:2] == (50, 10)
    assert (summary.images(), summary.flagged(), summary.reused) == (600, 80, False)


def test_the_examples_are_few_and_are_what_they_are_called():
    summary = summarised(INDICES.split(7))
    flagged, ordinary = (summary.examples(1, kind) for kind in ("flagged", "ordinary"))
    assert (len(flagged), len(ordinary)) == (18, 6) and not summary.examples(0, "ordinary")
    assert FLAGGED[[*flagged]].all() and not MATCHED[[*ordinary]].any()
    assert (PREDICTED[[*ordinary]] == 1).all()
    torch.testing.assert_close(torch.stack([*flagged.values()]), load(torch.tensor([*flagged])))


def test_the_order_and_size_of_the_batches_change_nothing():
    whole, other = summarised([INDICES]), summarised(torch.randperm(600).split(64))
    assert other.as_json() == whole.as_json() and other.confirmation() == whole.confirmation()
    for kind in ("flagged", "ordinary"):
        torch.testing.assert_close(other.examples(1, kind), whole.examples(1, kind))
