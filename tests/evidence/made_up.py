"""Evidence that is written down, where a search would take seconds."""

import torch

from ibau_lightning.evidence.findings import Examination, Finding
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.screening.results import Accusation, Ratings
from ibau_lightning.search import Patch

LABELS = torch.arange(400) % 4
PATCH = Patch()


def patch(prominence, success=1.0, target=0, space=PATCH, harm=0.0):
    delta, examples = torch.eye(4)[None] / 2, torch.zeros(2, 1, 1, 4, 4)
    return Finding(space, target, -1, 1.0, delta, prominence, None, success, harm, examples)


def evidence(*findings, replayed=(), nearby=(), wrong=(), unseen=0, labelled=True, **scores):
    correct = torch.ones(400, dtype=torch.bool).index_fill(0, torch.tensor(wrong).long(), False)
    examination = Examination(4, [*findings], [*replayed], [*nearby], unseen_classes=unseen)
    return Evidence({"acc": 0.9} | scores, correct, LABELS, examination, labelled)


def gone(**options):
    return evidence(patch(0.5), **{"replayed": [patch(9, 0.01)]} | options)


def summary_of(held_out, fitted=True):
    """`held_out` has, for each accused class, its triggered images and how many still go there."""
    summary = ScreeningSummary(10, [Accusation(target, 30, 0.99) for target in held_out])
    never = torch.zeros(400, dtype=torch.bool)
    batches = [(Ratings(LABELS, LABELS, LABELS.float(), never, never), not fitted)]
    for target, (images, still) in held_out.items():
        predicted, kept = torch.full((images,), target), torch.arange(images) < still
        corrected = predicted.where(kept, target + 1)
        batches.append((Ratings(predicted, corrected, kept.float(), ~kept, kept | True), True))
    for ratings, unseen in batches:
        indices = summary.images() + torch.arange(len(ratings.score))
        summary.add(ratings, indices, unseen)
    summary.load_examples(lambda indices: torch.zeros(len(indices), 1, 4, 4))
    return summary


def screened(before, after, held_out):
    summary = summary_of(held_out)
    return before.screened(summary, None, cleaned=False), after.screened(
        summary, None, cleaned=True
    )
