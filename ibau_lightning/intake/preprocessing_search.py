"""Looks for a preprocessing under which a network is clearly more accurate.

A defence that runs on the wrong input finishes, and leaves the backdoor in place.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from scipy.special import bdtrc
from torch import Tensor

from ibau_lightning.data.images import Images
from ibau_lightning.data.pool import Pool
from ibau_lightning.intake.predictor import Predictor
from ibau_lightning.intake.preprocessing import Preprocessing
from ibau_lightning.models.classifier import declared_side
from ibau_lightning.training.guard import too_inaccurate

_USUAL_SIDES = (16, 28, 32, 48, 64, 96, 128, 160, 224, 299, 384)
LEAST_GAIN = 0.03
_NOTICEABLE = 0.005
# Many networks gain a few points on larger images than they were trained on.
_LEAST_GAIN_FROM_ENLARGING = 0.1
_LEAST_SHARE_OF_ERRORS = 0.15
# Strict, since the candidate was picked as the best of several on these same images.
_SIGNIFICANCE = 2e-4
# Each candidate is first tried on this many; of large images, on a share of the sample.
_SCREENED, _SCREENED_SHARE = 24, 1 / 16
LARGEST_SMALL = 96
_FINALISTS = 3
_PASSES = 3


def is_clearly_better(
    right: Tensor, was_right: Tensor, labels: Tensor, num_classes: int, gain: float = LEAST_GAIN
) -> bool:
    """Whether `right` beats `was_right`, on the same images, by a margin and beyond chance."""
    wins, losses = int((right & ~was_right).sum()), int((was_right & ~right).sum())
    margin = max(gain * len(right), _LEAST_SHARE_OF_ERRORS * int((~was_right).sum()))
    if wins - losses < margin or bdtrc(wins - 1, wins + losses, 0.5) > _SIGNIFICANCE:
        return False
    # Nonsense makes a network name one class, which looks good if that class is common.
    balanced, was_balanced = (_mean_over_classes(each, labels) for each in (right, was_right))
    classes = len(labels.unique())
    beats_one_class = classes > 1 and balanced > max(was_balanced, 1.2 / classes)
    return beats_one_class and not too_inaccurate(float(right.float().mean()), num_classes)


def better_preprocessing(
    predict: Predictor, given: Preprocessing, images: Pool, was_right: Tensor, num_classes: int
) -> tuple[Preprocessing, float] | None:
    """The best of the usual alternatives and its accuracy, if it is clearly better.

    It searches on the first images, which `was_right` covers. The rest only settle a doubt.
    """
    first = images.split(len(was_right))[0]
    search = _Search(predict, given, first, was_right)
    for _ in range(_PASSES):
        start = search.best
        for step in (search.normalise, search.reorder_channels, search.resize):
            step()
        if search.best == start:
            break
    search.undo_needless_changes()
    best, right = search.best, search.right
    if _side(best) > _side(given):
        unenlarged = replace(best, size=given.size)
        baseline = search.score(unenlarged)
        if not is_clearly_better(
            right, baseline, first.labels, num_classes, _LEAST_GAIN_FROM_ENLARGING
        ):
            best, right = unenlarged, baseline
    while not is_clearly_better(right, was_right, images.labels[: len(right)], num_classes):
        more = torch.arange(len(right), min(2 * len(right), len(images)))
        if not len(more) or right.sum() - was_right.sum() < LEAST_GAIN * len(right):
            return None
        right, was_right = (
            torch.cat([so_far, predict(each, images, more) == images.labels[more]])
            for so_far, each in ((right, best), (was_right, given))
        )
    return best, float(right.float().mean())


class _Search:
    """Changes one thing at a time. Only what does well on a few images is tried on all."""

    def __init__(
        self, predict: Predictor, given: Preprocessing, images: Images, right: Tensor
    ) -> None:
        self.best, self.right = given, right
        self._predict, self._given, self._images = predict, given, images
        self._some = next(images.batches())[0]
        share = max(_SCREENED // 2, round(_SCREENED_SHARE * len(images)))
        self._few = share if _side(given) > LARGEST_SMALL else _SCREENED
        self._scores = {given: right}
        self._screened = {given}

    def normalise(self) -> None:
        channels = self._some.shape[1]
        usual = self.best.usual_normalisations(channels)
        self._try(usual)
        if channels == 3 and self._accuracy < 0.5:  # Neither change may help without the other.
            self._try(each.with_channels_reversed() for each in usual)
        # A usual one that is about as good is more likely to be the true one.
        self._try([self.best.standardising(self._some)], margin=LEAST_GAIN)

    def reorder_channels(self) -> None:
        if self._some.shape[1] == 3:
            # People who read with OpenCV often leave mean and std in the order of RGB.
            others = self.best.with_channels_reversed(), replace(self.best, bgr=not self.best.bgr)
            self._try(others)

    def resize(self) -> None:
        side, declared = _side(self._given), declared_side(self._predict.network)
        stored = replace(self.best, size=(self._some.shape[2], self._some.shape[3]))
        may_enlarge = self._accuracy <= 1 - _LEAST_GAIN_FROM_ENLARGING
        likely = [stored, *([self._at(declared)] if declared else [])]
        self._try(each for each in likely if may_enlarge or _side(each) <= side)
        smaller = {c: self._estimate(c) for c in map(self._at, _USUAL_SIDES) if _side(c) < side}
        larger = dict(self._while_promising([each for each in _USUAL_SIDES if each > side]))
        self._take_best(smaller | larger, _NOTICEABLE)

    def undo_needless_changes(self) -> None:
        """A normalisation may have been changed only to make up for a wrong size."""
        if self.best.size != self._given.size:
            simpler = replace(self._given, size=self.best.size)
            if self.score(simpler).float().mean() > self._accuracy - LEAST_GAIN / 2:
                self.best, self.right = simpler, self.score(simpler)

    def score(self, candidate: Preprocessing) -> Tensor:
        if candidate not in self._scores:
            self._scores[candidate] = self._is_right(candidate, torch.arange(len(self._images)))
        return self._scores[candidate]

    @property
    def _accuracy(self) -> float:
        return float(self.right.float().mean())

    @property
    def _useful_gain(self) -> float:
        """Less than this cannot lead to a refusal, though it may refine one."""
        return LEAST_GAIN if self.best == self._given else _NOTICEABLE

    def _at(self, side: int) -> Preprocessing:
        return replace(self.best, size=(side, side))

    def _try(self, candidates: Iterable[Preprocessing], margin: float = _NOTICEABLE) -> None:
        self._take_best({each: self._estimate(each) for each in dict.fromkeys(candidates)}, margin)

    def _while_promising(self, sides: list[int]) -> Iterator[tuple[Preprocessing, float]]:
        """Large images are dear, so it stops once they do harm or have little left to mend."""
        peak = self._accuracy
        if peak > 1 - _LEAST_GAIN_FROM_ENLARGING:
            return
        for candidate in map(self._at, sides):
            if (estimate := self._estimate(candidate, thorough=True)) is not None:
                yield candidate, estimate
                if estimate < 0.9 * peak - 0.02 or estimate > 1 - LEAST_GAIN:
                    return
                peak = max(peak, estimate)

    def _estimate(self, candidate: Preprocessing, thorough: bool = False) -> float | None:
        """Its accuracy, from some images that are now wrong and some that are now right."""
        if candidate in self._screened and not thorough:
            return None
        self._screened.add(candidate)
        try:
            if candidate.size != self.best.size:
                self._is_right(candidate, torch.arange(2))
        except Exception:  # It takes no such size, and a network may say so in any way.
            return None
        wrong, right = (each.nonzero()[: self._few, 0] for each in (~self.right, self.right))
        gained = (1 - self._accuracy) * self._share_right(candidate, wrong)
        if gained < self._useful_gain and not thorough:
            return None
        return gained + self._accuracy * self._share_right(candidate, right)

    def _take_best(self, estimates: dict[Preprocessing, float | None], margin: float) -> None:
        floor = self._accuracy + max(margin, self._useful_gain)
        promising = {each: value for each, value in estimates.items() if value and value > floor}
        finalists = sorted(promising, key=promising.__getitem__, reverse=True)[:_FINALISTS]
        for candidate in (each for each in promising if each in finalists):
            right = self.score(candidate)
            if right.float().mean() > self._accuracy + margin:
                self.best, self.right = candidate, right

    def _share_right(self, candidate: Preprocessing, indices: Tensor) -> float:
        return float(self._is_right(candidate, indices).float().mean()) if len(indices) else 0

    def _is_right(self, candidate: Preprocessing, indices: Tensor) -> Tensor:
        classes = self._predict(candidate, self._images, indices)
        return classes == self._images.labels[indices]


def _side(preprocessing: Preprocessing) -> int:
    return max(preprocessing.size or (0,))


def _mean_over_classes(right: Tensor, labels: Tensor) -> float:
    counts = labels.bincount()
    return float((labels.bincount(right.float()) / counts)[counts > 0].mean())
