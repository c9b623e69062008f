"""Tests whether the images that lost their margin share a trigger, and learns to recognise it.

A probe is a matched filter. Features are whitened by the covariance of ordinary images, and an
image's response is its cosine to the sum of the suspects. A suspect is left out of the sum that
rates it, so it responds only to what it shares with the others. Mislabelled and memorised images
share nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.screening.margins import Spread, margin
from ibau_lightning.screening.results import Accusation

# Margin drops, in standard deviations: an ordinary image stays under the first, a suspect is over
# the second, and an image that a probe matches is flagged from the third.
ORDINARY_DROP, _SUSPECT_DROP, FLAGGED_DROP = 2.0, 2.5, 0.5
# A group's median response must lie this many standard deviations above the other images'.
_SEPARATION = 6.0
# Clean images form groups too, such as near copies or white horses, but they keep their class. So
# at least this many of a group, and this share of it, must be suspects whose prediction changed.
_FEWEST_CHANGED, _SHARE_CHANGED = 5, 0.2
# An inaccurate model changes many predictions anyway, so the share must also be twice that among
# the images that kept their margin, up to this.
_MOST_SHARE_CHANGED = 0.4
# Cleaning can also forget a rare kind of clean image, which the original was unsure of. So a group
# needs this share of the usual margin there, or the second if half of it falls to one other class.
_LEAST_MARGIN, _LEAST_MARGIN_OF_ONE_CLASS = 0.4, 0.75
# A group is large if this many of its suspects changed, and they are this share of their class.
# It is then neither chance nor a rare kind. So half the separation will do, and it needs a least
# margin only if it falls to one other class.
_MANY_CHANGED, _MANY_IN_CLASS = 32, 0.1
# An image matches from this share of the group's median response.
_MATCH = 0.5
_REFINEMENTS = 3
_MOST_TRIGGERS_IN_CLASS = 3


class Probes(NamedTuple):
    """One probe for each trigger, and the whitening that they share.

    Attributes:
        whitening: (features, features).
        targets: The class whose images each probe rates.
        centres: For each probe, the mean features of its class's ordinary images.
        filters: For each, the whitened direction of its trigger, scaled so that the median
            triggered image responds with 1.
    """

    whitening: Tensor
    targets: Tensor
    centres: Tensor
    filters: Tensor

    def responses(self, features: Tensor, predictions: Tensor) -> Tensor:
        """Each image's highest response to a probe of its class, and at least 0."""
        best = features.new_zeros(len(features))
        for target, centre, direction in zip(*self[1:], strict=True):
            rows = predictions == target
            whitened = F.normalize((features[rows] - centre) @ self.whitening, dim=1)
            best[rows] = best[rows].maximum(whitened @ direction)
        return best


class Groups(NamedTuple):
    """What `find_groups` found.

    Attributes:
        probes: Of the accused classes; None if there is none.
        flagged: A mask of the images in those classes' groups.
        doubtful: A mask of the images in any group, also one that was too weak to accuse a class.
    """

    probes: Probes | None
    accusations: tuple[Accusation, ...]
    flagged: Tensor
    doubtful: Tensor


def matches(responses: Tensor) -> Tensor:
    return responses > _MATCH


def find_groups(features: Tensor, logits: Tensor, drops: Tensor, corrected: Tensor) -> Groups:
    """In each class, the groups of images that lost their margin and look alike.

    Args:
        features: Of the original model.
        logits: Of the original model.
        drops: The standardised margin drops.
        corrected: The cleaned model's predictions.
    """
    predictions = logits.argmax(1)
    margins, changed = margin(logits, predictions), corrected != predictions
    flagged, doubtful = torch.zeros(2, len(drops), dtype=torch.bool)
    suspects, kept_margin = drops > _SUSPECT_DROP, drops < ORDINARY_DROP
    # A weak trigger has little margin to lose. If its images passed for ordinary ones, the
    # whitening would learn to ignore it.
    ordinary = kept_margin & ~changed
    candidates = (predictions[suspects].bincount() >= _FEWEST_CHANGED).nonzero()[:, 0].tolist()
    if not candidates or not ordinary.any():
        return Groups(None, (), flagged, doubtful)
    centres, whitening = _whitening(features, predictions, ordinary)
    whitened = F.normalize((features - centres[predictions]) @ whitening, dim=1)
    by_chance = float(changed[kept_margin].float().mean())
    share_changed = min(max(_SHARE_CHANGED, 2 * by_chance), _MOST_SHARE_CHANGED)
    probes, accusations = [], []
    for target in candidates:
        members, aurocs = predictions == target, []
        for group, responses in _groups(whitened, members, drops, ordinary, changed):
            doubtful |= group
            moved_to = corrected[group & suspects & changed]
            if len(moved_to) < max(_FEWEST_CHANGED, share_changed * int(group.sum())):
                continue
            is_one_class = 2 * moved_to.bincount().max() >= len(moved_to)
            least = _LEAST_MARGIN_OF_ONE_CLASS if is_one_class else _LEAST_MARGIN
            was_unsure = margins[group].median() < least * margins[kept_margin].median()
            if was_unsure and (is_one_class or len(moved_to) < _many_of(members)):
                continue
            flagged |= group
            direction = F.normalize(_weighted(whitened[group], drops[group]).sum(0), dim=0)
            direction = direction / responses[group].median()
            probes.append((torch.tensor(target), centres[target], direction))
            others = ~flagged & (members if (members & ~flagged).any() else ordinary)
            aurocs.append(float((responses[group, None] > responses[others]).float().mean()))
        if aurocs:
            accusations.append(Accusation(target, int((flagged & members).sum()), min(aurocs)))
    found = Probes(whitening, *map(torch.stack, zip(*probes, strict=True))) if probes else None
    return Groups(found, tuple(accusations), flagged, doubtful)


def _many_of(members: Tensor) -> float:
    return max(_MANY_CHANGED, _MANY_IN_CLASS * int(members.sum()))


def _whitening(features: Tensor, predictions: Tensor, ordinary: Tensor) -> tuple[Tensor, Tensor]:
    """Each class's centre, and the matrix that whitens the ordinary images' offsets from those."""
    kept, classes = features[ordinary], predictions[ordinary]
    counts = classes.bincount(minlength=int(predictions.max()) + 1)[:, None]
    # A class with few images is drawn toward the centre of all.
    centres = kept.mean(0).repeat(len(counts), 1).index_add(0, classes, kept) / (counts + 1)
    scales = features.std(0).clamp(min=1e-4)
    offsets = (kept - centres[classes]) / scales
    identity = torch.eye(features.shape[1]).to(features)
    shrinkage = 0.1 + 0.3 * features.shape[1] / len(kept)
    root = torch.linalg.cholesky(offsets.T @ offsets / len(kept) + shrinkage * identity)
    return centres, torch.linalg.solve_triangular(root, identity, upper=False).T / scales[:, None]


def _groups(
    whitened: Tensor, members: Tensor, drops: Tensor, ordinary: Tensor, changed: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each distinct group that grows from a class's suspects, and all images' responses to it."""
    suspects, many = drops > _SUSPECT_DROP, _many_of(members)
    for _ in range(_MOST_TRIGGERS_IN_CLASS):
        group = members & suspects
        for refinement in range(_REFINEMENTS + 1):
            if group.sum() < _FEWEST_CHANGED:
                return
            weighted = _weighted(whitened[group], drops[group])
            responses = whitened @ F.normalize(weighted.sum(0), dim=0)
            responses[group] = F.cosine_similarity(whitened[group], weighted.sum(0) - weighted)
            level = responses[group].median().clamp(min=1e-6)
            peers = members & ~group & ordinary
            usual = Spread.of(responses[peers if peers.sum() >= 20 else ordinary])
            if refinement < _REFINEMENTS:
                distinct = usual.standardised(responses) > _SEPARATION / 2
                group = members & distinct & matches(responses / level) & (drops > FLAGGED_DROP)
        if usual.standardised(level) < _SEPARATION and (group & suspects & changed).sum() < many:
            return
        yield group, responses
        members = members & ~group & ~matches(responses / level)


def _weighted(suspects: Tensor, drops: Tensor) -> Tensor:
    """The plainest suspects count most, so that a few look-alikes cannot draw the group away."""
    return suspects * drops.clamp(0, _SEPARATION).square()[:, None]
