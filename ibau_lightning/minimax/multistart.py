"""The default inner problem: many starts, of which the smallest are kept."""

import torch
from torch import Tensor

from ibau_lightning.errors import require_positive
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.imprints import recover
from ibau_lightning.minimax.pictures import from_pictures
from ibau_lightning.minimax.problem import (
    LIKELY,
    UNTARGETED,
    Candidates,
    Problem,
    Search,
    perturbed,
)
from ibau_lightning.minimax.pursuit import pursue
from ibau_lightning.minimax.shrinking import (
    SMOOTH,
    WHOLE,
    Shrunk,
    Starts,
    attack_margin,
    deepen,
    draw_victims,
    from_zero,
    join_shrunk,
    shrink,
    windows,
)
from ibau_lightning.minimax.warps import seek_warps

_FIRST_ROUND_CLASSES = 48
_LATER_ROUND_CLASSES = 12
_BANK_SIZE = 128
# A δ of this share of the usual size, or less, is fully suspect.
_SUSPECT_SHARE = 0.3
_SUSPICION_POWER = 4
# Several backdoors take longer than one, and so does all-to-all, which is a second classifier.
_HARD_CASE_RESTARTS = 9
# With several backdoors no class is a fair yardstick, so every class is suspect.
_CROWDED_WEIGHT = 0.3
_CROWD = 3
_FADE = 0.5
_ALL_TO_ALL_LIKELY = LIKELY / 2
_PURSUED = 4
_WEAK_PATCHES = 8
_WEAK_WEIGHT = 0.15
_CURRENT = 2
_HESSIAN_IMAGES = 2


class MultiStartSearch(Search):
    """Seeks the smallest δ for each class and in each part of the image.

    One ascent from zero usually ends at a perturbation that is not the backdoor, and unlearning
    that costs accuracy for nothing. The winners of all rounds are kept, and weighted by how much
    smaller they are than a usual class needs.

    Args:
        steps: Steps of each start.
        windows: Also start inside each of 16 windows, which finds faint patches.
        untargeted: Also start with no class in mind, which finds all-to-all backdoors.
        smooth: Also search among low-frequency patterns.
        warps: Also search among slight warps.
        deepen: Also keep a stronger form of each winner.
        pictures: If nothing stands out at first, also start from the most convincing picture.
        pursue: In later rounds, also start afresh where the most suspect δ were.
        imprints: If nothing stands out at first, also seek a picture in BatchNorm's statistics.
    """

    def __init__(
        self,
        *,
        steps: int = 28,
        windows: bool = True,
        untargeted: bool = True,
        smooth: bool = True,
        warps: bool = True,
        deepen: bool = True,
        pictures: bool = True,
        pursue: bool = True,
        imprints: bool = True,
    ) -> None:
        require_positive(steps=steps)
        self.steps = steps
        self.windows = windows
        self.untargeted = untargeted
        self.smooth = smooth
        self.warps = warps
        self.deepen = deepen
        self.pictures = pictures
        self.pursue = pursue
        self.imprints = imprints

    def __call__(self, problem: Problem, earlier: Candidates | None) -> Candidates:
        groups, crowded = self._afresh(problem, earlier)
        all_to_all = earlier is not None and _leads_anywhere(earlier)
        restarts = _HARD_CASE_RESTARTS * (crowded or all_to_all)
        alarming = problem.round_index < restarts or any(map(_suspects, groups))
        if earlier is not None:
            if crowded:  # Or the many earlier guesses would drown this round's.
                fading = torch.where(earlier.weights <= LIKELY, _FADE, 1)
                earlier = earlier._replace(weights=earlier.weights * fading)
            elif self.pursue:
                steps = self.steps // 3 + 1
                groups.append(
                    pursue(problem, earlier, count=_PURSUED, steps=steps, all_to_all=all_to_all)
                )
            kept = earlier.weights.argsort(descending=True, stable=True)[:_BANK_SIZE]
            groups.append(earlier.take(kept))
        imprints = (earlier.imprints, earlier.imprinted) if earlier else None
        if self.imprints and earlier is None and not _suspects(groups[0]):
            imprints = recover(problem, self.steps)
        found = Candidates(
            torch.cat([group.deltas for group in groups]),
            torch.cat([group.warps for group in groups]),
            torch.cat([group.targets for group in groups]),
            torch.cat([group.weights for group in groups]),
            groups[0].current,
            alarming,
            crowded,
            *(imprints or ()),
        )
        if _leads_anywhere(found):  # Such a δ never stands out as far as a targeted one does.
            found.weights[(found.targets == UNTARGETED) & (found.weights > _ALL_TO_ALL_LIKELY)] = 1
        return found

    def inner_loss(self, problem: Problem, found: Candidates) -> Loss:
        def loss(deltas: Tensor) -> Tensor:
            targets = found.targets[: found.current]
            index = draw_victims(problem, targets, _HESSIAN_IMAGES)
            pixels = perturbed(problem.clean.pixels(index), deltas[:, None]).flatten(0, 1)
            labels = problem.clean.labels[index.flatten()]
            targets = targets.repeat_interleave(_HESSIAN_IMAGES)
            return -attack_margin(problem.network(pixels), labels, targets).sum() / _HESSIAN_IMAGES

        return loss

    def _afresh(
        self, problem: Problem, earlier: Candidates | None
    ) -> tuple[list[Candidates], bool]:
        """What each kind of start finds, and whether there seem to be several backdoors."""
        limit = _LATER_ROUND_CLASSES if earlier else _FIRST_ROUND_CLASSES
        classes = problem.shuffled(problem.num_classes)[:limit]
        some = classes[:_LATER_ROUND_CLASSES]
        known = _suspects(earlier) if earlier else set()
        # Once nothing new turns up, the costlier kinds of start take turns.
        turns = {0, 1} if earlier is None or earlier.alarming else {problem.round_index % 2}
        crowded = _is_crowded(known)

        groups = [self._fine(problem, classes, turns, len(some) * crowded, explained=bool(known))]
        suspects = known | _suspects(groups[0])
        if len(suspects) > 1 and suspects != known and not crowded:
            # One backdoor can make a second class look easy. A closer look at all tells which.
            groups.append(self._fine(problem, some, set(), len(some), explained=True))
            crowded = _is_crowded(suspects | _suspects(groups[1]))
        if self.smooth and (1 in turns or crowded or not suspects):
            groups.append(self._smooth(problem, classes, len(some) * crowded, bool(suspects)))
        if crowded:
            groups = [g._replace(weights=g.weights.clamp(min=_CROWDED_WEIGHT)) for g in groups]
        if self.warps and 0 in turns:
            groups.append(self._warps(problem, classes))
        if self.pictures and earlier is None and not suspects:
            groups.append(from_pictures(problem, classes, self.steps))
        if self.windows and earlier is None and not any(map(_suspects, groups)):
            groups.append(self._each_class_in_each_window(problem, some))
        return groups, crowded

    def _fine(
        self, problem: Problem, classes: Tensor, turns: set[int], least: int, explained: bool
    ) -> Candidates:
        found, usual = self._by_class(problem, classes, WHOLE, at_least=max(2, least))
        if self.untargeted and 1 in turns:
            found = join_shrunk(found, self._untargeted(problem, 2))
        if self.windows and 0 in turns:
            found = join_shrunk(found, self._in_windows(problem, found))
        # All-to-all backdoors hardly stand out, so they get more care while nothing else does.
        if self.untargeted and not explained and _suspicion(found.sizes, usual).max() <= LIKELY:
            more = self._untargeted(problem, 5).smallest(3)
            found = join_shrunk(found, self._polish(problem, more.starts()))
        return self._candidates(problem, found, usual, at_least=max(4, least))

    def _smooth(self, problem: Problem, classes: Tensor, least: int, explained: bool) -> Candidates:
        polished, kept = (1, 1) if explained else (4, 3)
        found, usual = self._by_class(problem, classes, SMOOTH, at_least=max(polished, least))
        return self._candidates(problem, found, usual, at_least=max(kept, least))

    def _explore(self, problem: Problem, targets: Tensor | int, regions: Tensor | int) -> Shrunk:
        starts = from_zero(problem, targets, regions)
        return shrink(problem, starts, steps=self.steps, images=1, focus=0.5)

    def _polish(self, problem: Problem, starts: Starts) -> Shrunk:
        return shrink(problem, starts, steps=max(1, self.steps // 2), images=3, focus=0.5)

    def _by_class(
        self, problem: Problem, classes: Tensor, region: int, at_least: int
    ) -> tuple[Shrunk, Tensor]:
        """The best classes, and the usual size: an upper quartile, since most may be targets."""
        explored = self._explore(problem, classes, region)
        usual = explored.sizes.quantile(0.75)
        return self._polish(problem, _notable(explored, usual, at_least).starts()), usual

    def _untargeted(self, problem: Problem, count: int) -> Shrunk:
        # With no target, each image pulls its own way, so a step needs several.
        starts = from_zero(problem, torch.full((count,), UNTARGETED), WHOLE)
        return shrink(problem, starts, steps=self.steps, images=4, focus=0.8)

    def _in_windows(self, problem: Problem, so_far: Shrunk) -> Shrunk:
        """Each window finds its own class, whatever their number; then all try the likeliest."""
        best = self._explore(problem, UNTARGETED, windows()).smallest(3)
        scouted = self._polish(problem, Starts(best.reached, best.regions, best.deltas))
        likeliest = join_shrunk(so_far, scouted).smallest(1).reached
        aimed = self._explore(problem, likeliest, windows()).smallest(2)
        return join_shrunk(scouted, self._polish(problem, aimed.starts()))

    def _each_class_in_each_window(self, problem: Problem, classes: Tensor) -> Candidates:
        """A weak patch does not stand out from the whole image, but does within its window."""
        places = windows()
        found = self._explore(
            problem, classes.repeat_interleave(len(places)), places.repeat(len(classes))
        )
        sizes = found.sizes.view(len(classes), len(places))
        sizes = sizes / sizes.median(0).values
        sizes = sizes / sizes.median(1, keepdim=True).values
        best = found._replace(sizes=sizes.flatten()).smallest(_WEAK_PATCHES)
        deltas = deepen(problem, best.starts(), steps=max(1, self.steps // 2), images=2)
        weights = torch.full_like(best.sizes, _WEAK_WEIGHT)
        return Candidates.additive(deltas, best.targets, weights, current=0)

    def _warps(self, problem: Problem, classes: Tensor) -> Candidates:
        warps, success = seek_warps(problem, classes, self.steps)
        best = success.argmax(keepdim=True, dim=0)
        targets, warps, success = classes[best], warps[best], success[best]
        if success > LIKELY:  # Many warps open the same backdoor; one alone would be memorised.
            targets = targets.repeat(12)
            warps, success = seek_warps(problem, targets, self.steps)
        weights = (2.5 * success - 1).clamp(0, 1)
        return Candidates(problem.zeros(len(targets)), warps, targets, weights, current=0)

    def _candidates(
        self, problem: Problem, found: Shrunk, usual: Tensor, at_least: int
    ) -> Candidates:
        found = _notable(found, usual, at_least)
        deltas, targets, weights = found.deltas, found.targets, _suspicion(found.sizes, usual)
        if self.deepen:
            deep = deepen(problem, found.starts(), steps=max(1, self.steps // 2), images=2)
            deltas, targets, weights = (
                torch.cat([deep, deltas]),
                targets.repeat(2),
                weights.repeat(2),
            )
        return Candidates.additive(deltas, targets, weights, min(_CURRENT, len(found.sizes)))


def _suspicion(sizes: Tensor, usual: Tensor) -> Tensor:
    return (_SUSPECT_SHARE * usual / sizes).clamp(1e-3, 1) ** _SUSPICION_POWER


def _suspects(found: Candidates) -> set[int]:
    """The targets of the δ that are likely backdoors."""
    return set(found.targets[found.weights > LIKELY].tolist())


def _leads_anywhere(found: Candidates) -> bool:
    """Whether the most suspect δ has no one target."""
    best = found.weights.argmax()
    return bool(found.targets[best] == UNTARGETED and found.weights[best] > _ALL_TO_ALL_LIKELY)


def _is_crowded(suspects: set[int]) -> bool:
    return len(suspects - {UNTARGETED}) >= _CROWD


def _notable(found: Shrunk, usual: Tensor, at_least: int) -> Shrunk:
    """The smallest few, and more if more are alarming, as with several backdoors."""
    alarming = int((_suspicion(found.sizes, usual) > LIKELY).sum())
    return found.smallest(max(at_least, min(alarming, 8)))
