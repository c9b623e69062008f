"""Measures how well screening finds the triggered images among the defender's."""

import time
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from scipy.stats import mannwhitneyu
from torch import Tensor

from ibau_lightning.attacks import Attack
from ibau_lightning.attacks.attack import CLEAN
from ibau_lightning.bench.contamination import Sample
from ibau_lightning.bench.markdown import markdown, spread
from ibau_lightning.bench.rows import Row, by_cell, values_of
from ibau_lightning.data.images import Images
from ibau_lightning.models.classifier import Classifier, evaluating
from ibau_lightning.screening.results import Accusation, Ratings

if TYPE_CHECKING:
    from ibau_lightning.screening.detector import Detector

_FALSE_ALARMS = 0.01
# Each column's title, the factor at which it is printed, and its decimal places.
_COLUMNS = {
    "working_triggered_images": ("triggered images", 1, 0),
    "detection_rate": ("flagged (%)", 100, 1),
    "detection_rate_worst": ("worst trigger", 100, 1),
    "false_alarm_rate": ("false alarms (%)", 100, 2),
    "detection_at_1pct": ("found at 1% false alarms (%)", 100, 1),
    "detection_at_1pct_worst": ("worst trigger", 100, 1),
    "auroc": ("AUROC", 1, 3),
}


class Screening(NamedTuple):
    """What a defence's detector says about the defender's images."""

    accusations: Sequence[Accusation]
    ratings: Ratings
    num_classes: int
    seconds: float


def screen(
    detector: "Detector", original: Classifier, cleaned: Classifier, images: Images
) -> Screening:
    """Rates all of the images, as `scan` does."""
    weight, started = next(cleaned.network.parameters()), time.perf_counter()
    with torch.no_grad(), evaluating(original.network), evaluating(cleaned.network):
        parts = [
            detector.rate(original, cleaned, pixels.to(weight)) for pixels, _ in images.batches()
        ]
    ratings = Ratings(*map(torch.cat, zip(*parts, strict=True)))
    seconds = round(time.perf_counter() - started, 2)
    num_classes = cleaned.count_classes(next(images.batches(2))[0].to(weight))
    return Screening(detector.accusations, ratings, num_classes, seconds)


def measure_screening(screening: Screening, sample: Sample, attacks: Sequence[Attack]) -> Row:
    """Compares the ratings and the accused classes with the ground truth."""
    accusations, ratings, num_classes, seconds = screening
    row = detection_rates(ratings, sample, attacks, num_classes)
    row |= named_targets([each.target for each in accusations], attacks, num_classes)
    return row | {"rating_seconds": seconds}


def detection_rates(
    ratings: Ratings, sample: Sample, attacks: Sequence[Attack], num_classes: int
) -> Row:
    """The share of each trigger's images that is found, and of clean images that is flagged.

    A triggered image counts only if its trigger works, which means that the original model gives
    it the attacker's class. Cover images and decoys count as neither triggered nor clean.
    """
    clean = sample.triggers == CLEAN
    working = {
        index: (sample.triggers == index)
        & (ratings.prediction == attack.targets_of(sample.true_labels, num_classes))
        for index, attack in enumerate(attacks)
    }
    working = {index: rows for index, rows in working.items() if rows.any()}
    row: Row = {"working_triggered_images": sum(int(rows.sum()) for rows in working.values())}
    found = {"detection_rate": ratings.flagged}
    if clean.any():
        row["false_alarm_rate"] = _share(ratings.flagged[clean])
        ranked = ratings.score[clean].sort(descending=True).values
        found["detection_at_1pct"] = ratings.score > ranked[int(_FALSE_ALARMS * len(ranked))]
    if not working:
        return row
    for name, hits in found.items():
        rates = {index: _share(hits[rows]) for index, rows in working.items()}
        row[name] = round(sum(rates.values()) / len(rates), 6)
        row[f"{name}_worst"] = min(rates.values())
        if len(attacks) > 1:
            row |= {f"{name}_{index}": rate for index, rate in rates.items()}
    if clean.any():
        triggered = torch.stack(list(working.values())).any(0)
        row["auroc"] = _auroc(ratings.score[triggered], ratings.score[clean])
    return row


def named_targets(accused: Collection[int], attacks: Sequence[Attack], num_classes: int) -> Row:
    """Compares the accused classes with the attacker's. In all-to-all, every class is a target."""
    classes = torch.arange(num_classes)
    targets = {
        int(target)
        for attack in attacks
        for target in attack.targets_of(classes[attack.applies_to(classes)], num_classes)
    }
    return {
        "classes_accused": " ".join(map(str, sorted(accused))),
        "targets": len(targets),
        "targets_accused": len(targets.intersection(accused)),
        "others_accused": len(set(accused) - targets),
    }


def detection(rows: Sequence[Row]) -> str:
    """A table of screening's results, as means over the seeds. It is empty if nothing screened."""
    screened = [row for row in rows if "classes_accused" in row]
    titles = [title for title, _, _ in _COLUMNS.values()]
    lines = [["attack", "defence", *titles, "targets named", "other classes accused"]]
    groups = by_cell(screened)
    for names, runs in groups.items():
        rates = [
            spread(values_of(runs, key, scale), digits)
            for key, (_, scale, digits) in _COLUMNS.items()
        ]
        lines.append([*names, *rates, *_accusations(runs)])
    for name in dict.fromkeys(row["defense"] for row in screened):
        if sum(defence == name for _, defence in groups) > 1:
            runs = [row for row in screened if row["defense"] == name]
            lines.append(["all victims", name, *[""] * len(titles), *_accusations(runs)])
    return "\n" + markdown(lines) if screened else ""


def _accusations(runs: Sequence[Row]) -> list[str]:
    """Totals over the runs."""
    named, targets, others = (
        sum(run[key] for run in runs) for key in ("targets_accused", "targets", "others_accused")
    )
    return [f"{named} of {targets}" if targets else "", str(others)]


def _share(hits: Tensor) -> float:
    return round(float(hits.double().mean()), 6)


def _auroc(positives: Tensor, negatives: Tensor) -> float:
    """The share of pairs in which the positive has the higher score; a tie counts as half."""
    wins = mannwhitneyu(positives.numpy(), negatives.numpy(), method="asymptotic").statistic
    return round(float(wins) / (len(positives) * len(negatives)), 6)
