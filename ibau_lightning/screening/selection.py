"""Decides, from round to round of a cleaning, what each image may be used for."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.screening.clusters import foreign_clusters
from ibau_lightning.screening.detector import Detector
from ibau_lightning.screening.margins import Spread, margin_drop, without_class_shifts
from ibau_lightning.screening.probes import ORDINARY_DROP, find_groups, matches
from ibau_lightning.screening.typical import typical_images

# A label that neither model ranks among this many classes is taken to be wrong.
_PLAUSIBLE_RANKS = 3


class Observed(NamedTuple):
    """What is known of the images before any cleaning, one row each and on the CPU.

    Attributes:
        logits: The original model's.
        layers: The original model's features, layer by layer.
        labels: The given labels, or else the original's predictions.
        trusted: A mask of the images that are known to be clean.
        trainable: A mask of the images that are not held out.
    """

    logits: Tensor
    layers: list[Tensor]
    labels: Tensor
    trusted: Tensor
    trainable: Tensor


class Selection(NamedTuple):
    """Masks over the images.

    Attributes:
        distilled: Safe to teach the original's predictions on.
        counted: Fit to measure accuracy on. These include the images that cleaning got wrong,
            since leaving those out would hide its cost.
        flagged: Taken to carry a trigger.
        seen: Trained on in this round or an earlier one.
        corrected: For each flagged image, its probabilities among the classes but its target.
        foreign: In the foreign cluster of a split class. Clean-label poison keeps its class when
            the backdoor goes, so that may be its only sign, and no round distils on them.
        is_settled: Whether nothing was doubtful, so that another look is not worth its cost.
    """

    distilled: Tensor
    counted: Tensor
    flagged: Tensor
    seen: Tensor
    corrected: Tensor
    foreign: Tensor
    is_settled: bool = False


def first_selection(observed: Observed) -> Selection:
    """The most typical images of each class whose label agrees with the original's prediction."""
    logits, layers, labels, trusted, trainable = observed
    middle = torch.cat(layers[len(layers) // 3 : 2 * len(layers) // 3 + 1], 1)
    predictions = logits.argmax(1)
    foreign = foreign_clusters(middle, predictions, trusted)
    typical = typical_images(middle, predictions, labels == predictions, trusted, foreign.possible)
    distilled = _or_all(typical, trainable)
    return Selection(distilled, typical, typical & False, distilled, logits[:0], foreign.distinct)


def next_selection(
    observed: Observed, earlier: Selection, cleaned: Tensor
) -> tuple[Selection, Detector]:
    """Rates all images by the logits of the model as it has been cleaned so far."""
    logits, layers, labels, trusted, trainable = observed
    features, predictions = torch.cat(layers, 1), logits.argmax(1)
    drops = margin_drop(logits, cleaned)
    # An image that was trained on keeps more of its margin, so the others show what is usual.
    usual = Spread.of(drops[_or_all(~earlier.seen, ~earlier.flagged, fewest=15)])
    changed = cleaned.argmax(1) != predictions
    drops = without_class_shifts(usual.standardised(drops), predictions, changed)
    drops = drops.masked_fill(trusted, 0)
    groups = find_groups(features, logits, drops, cleaned.argmax(1))
    responses = groups.probes.responses(features, predictions) if groups.probes else 0 * drops
    counted = trusted | ~(groups.flagged | matches(responses))

    # A label is evidence, and not the truth. One that names a suspected class against the
    # original's prediction is likely on an image whose trigger failed.
    targets = labels.new_tensor([each.target for each in groups.accusations])
    accused = torch.isin(labels, torch.cat([targets, predictions[earlier.foreign]]))
    both = logits + cleaned
    ranks = (both > both.gather(1, labels[:, None])).sum(1)
    plausible = (labels == predictions) | (~accused & (ranks < _PLAUSIBLE_RANKS))
    ordinary = (drops < ORDINARY_DROP) & ~groups.doubtful & ~matches(1.6 * responses)
    distilled = _or_all(trusted | (ordinary & plausible & ~earlier.foreign), trainable)

    flagged = groups.flagged & trainable
    targets, given = predictions[flagged], labels[flagged]
    corrected = cleaned[flagged].scatter(1, targets[:, None], -torch.inf).softmax(1)
    hints = F.one_hot(given, logits.shape[1]).to(corrected)
    corrected = corrected.lerp(hints, 0.5 * (given != targets)[:, None].to(corrected))
    settled = not (groups.doubtful | earlier.foreign).any()
    seen = earlier.seen | distilled
    selection = Selection(distilled, counted, flagged, seen, corrected, earlier.foreign, settled)
    probes = (groups.probes,) if groups.probes else ()
    return selection, Detector(usual, groups.accusations, probes)


def _or_all(wanted: Tensor, allowed: Tensor, fewest: int = 8) -> Tensor:
    """The allowed images that are wanted, or all of them if those are too few to work with."""
    return wanted & allowed if (wanted & allowed).sum() >= fewest else allowed
