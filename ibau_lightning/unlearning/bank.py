"""The inner problem: a bank of δ that never stop ascending, and a survey that seeds it."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ibau_lightning.errors import InputError, require_fraction, require_positive
from ibau_lightning.minimax.balls import unit
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED, Candidates, Problem, Search
from ibau_lightning.search.additive import Colour, Faint, Natural, Patch
from ibau_lightning.search.ascent import invert_triggers, victims
from ibau_lightning.search.imprint import Imprint
from ibau_lightning.search.margins import aims_at, wrong_odds
from ibau_lightning.search.space import ImageSpace, InvertedTriggers, Space
from ibau_lightning.search.splice import Splice
from ibau_lightning.search.usual import usual_spaces
from ibau_lightning.search.warp import Warp
from ibau_lightning.unlearning.per_class import Broad, broad_spaces

# Bounds the cost in the number of classes: starts in each space of the first survey and of the
# later one, and new δ for the leads in a round.
FIRST_STARTS = 48
_LATER_STARTS = 10
_PURSUITS = 24
# A picture names a class but is not its trigger, so a sure one lends this much to added patterns.
_SPILL = 0.4
# A δ that has been trained against teaches less than a new one.
_AGEING = 0.5
# Of its share, what the rest of the bank gives up to a lead that is sure.
_YIELDED = 0.4
_MOMENTUM = 0.85
_PURSUIT_SHARE = 0.15


class SpaceSearch(Search):
    """Keeps universal perturbations for every class, and moves them one step in each outer step.

    A survey adds leads to them: in each space and for each class, the δ of that space's size that
    misleads most. One that gets much further than the other classes' do is likely a backdoor, and
    is drawn more often. The work is the same whatever is found.

    Args:
        spaces: Where to survey; by default `Patch`, `Faint`, `Natural`, `Colour`, `Warp`, `Splice`
            and `Imprint`.
        steps: Steps of each ascent of a survey.
        pursue: Start new δ near the leads in each round, and survey in every second one.
            Otherwise every round is a survey.
        blind_share: The share of the draws for the δ that every class has, whatever is found.
    """

    families: Sequence[Space]

    def __init__(
        self,
        spaces: list[Space] | None = None,
        *,
        steps: int = 23,
        pursue: bool = True,
        blind_share: float = 0.6,
    ) -> None:
        require_positive(steps=steps)
        require_fraction(blind_share=blind_share)
        self.families = usual_spaces() if spaces is None else list(spaces)
        if not all(isinstance(space, Space) for space in self.families):
            raise InputError(f"spaces={spaces} is not allowed: list spaces, such as [Patch()].")
        if all(isinstance(space, ImageSpace) for space in self.families):
            raise InputError("spaces has none to ascend in: add one, such as Patch().")
        self.steps = steps
        self.pursue = pursue
        self.blind_share = blind_share
        self._is_fitted = False

    def fitted(self, problem: Problem) -> Self:
        fitted = copy.copy(self)
        fitted.families = [space.fitted(problem) for space in [*self.families, *broad_spaces()]]
        fitted._is_fitted = True
        return fitted

    def __call__(self, problem: Problem, earlier: Candidates | None) -> Candidates:
        if not self._is_fitted:
            return self.fitted(problem)(problem, earlier)
        leads, blind = [], None
        if earlier is not None:
            is_blind = self._is_blind(earlier)
            blind = earlier.take(is_blind)
            leads = [earlier._replace(shares=earlier.shares * _AGEING).take(~is_blind)]
        if starts := self._starts(problem.round_index):
            spaces = [space for space in self.families if not isinstance(space, Broad)]
            surveys = invert_triggers(problem, spaces, starts, self.steps)
            leads += [self._rated(each, kind) for kind, each in enumerate(surveys) if each]
        found = self._shared(leads)
        if blind is None or not len(blind.kinds):
            blind = self._for_every_class(problem, found)
        best = _ascendable(found).argsort(descending=True, stable=True)
        pursuits = [self._pursuits(problem, found)] if self.pursue else []
        found = self._shared([found.take(best), *pursuits])
        return Candidates.joined([found, blind], self.families)

    def cost(self, num_classes: int, round_index: int) -> float:
        images = sum(space.images for space in self.families if space.keeps_label)
        return min(num_classes, self._starts(round_index)) * images * self.steps * 1.2

    def draw(self, problem: Problem, found: Candidates, count: int) -> Tensor:
        blind = self._is_blind(found)
        leads = found.shares * ~blind
        even = blind.to(leads) / blind.sum().clamp(min=1)
        sureness = found.weights.max().clamp(max=1)
        chances = (leads / leads.sum()).lerp(even, self.blind_share * (1 - _YIELDED * sureness))
        return torch.multinomial(chances + 1e-12, count, True, generator=problem.generator)

    def ascend(self, problem: Problem, found: Candidates, rows: Tensor, slopes: Tensor) -> None:
        # A δ that was drawn several times takes one step, along all of its slopes.
        same = (rows[:, None] == rows).to(slopes)
        slopes = (same @ unit(slopes.nan_to_num(0, 0, 0)).flatten(1)).view_as(slopes)
        velocities = _MOMENTUM * found.velocities[rows] + unit(slopes)
        deltas, kinds = found.deltas[rows], found.kinds[rows, None, None, None]
        ends, moving = deltas, found.moving[rows, None, None, None]
        for kind, space in enumerate(self.families):
            if space.keeps_label:
                moved = space.move(deltas, velocities, 1.0)
                moved = problem.ball.project(moved) if space.additive else moved
                ends = moved.where(moving & (kinds == kind), ends)
        found.deltas[rows], found.velocities[rows] = ends, velocities

    def inner_loss(self, problem: Problem, found: Candidates) -> Loss:
        aims = aims_at(found.targets, problem.num_classes)

        def loss(deltas: Tensor) -> Tensor:
            index = victims(problem, aims, 1).flatten()
            logits = problem.network(found.act(problem.clean.pixels(index), deltas))
            odds = wrong_odds(logits, problem.clean.labels[index], aims)
            return -(odds * found.are("keeps_label")).sum()

        return loss

    def _starts(self, round_index: int) -> int:
        if self.pursue and round_index % 2:
            return 0
        return _LATER_STARTS if round_index else FIRST_STARTS

    def _is_blind(self, found: Candidates) -> Tensor:
        return found.kinds >= sum(not isinstance(space, Broad) for space in self.families)

    def _for_every_class(self, problem: Problem, leads: Candidates) -> Candidates:
        """One δ in each broad space. Of very many classes, those that a survey found easiest."""
        ranked = leads.targets[leads.shares.argsort(descending=True, stable=True)].tolist()
        classes = [*dict.fromkeys([*ranked, *range(problem.num_classes)])]
        classes = [target for target in classes if target != UNTARGETED][:FIRST_STARTS]
        kinds = [kind for kind, space in enumerate(self.families) if isinstance(space, Broad)]
        pairs = [
            (kinds[(turn + place) % len(kinds)], target)
            for turn in range(len(kinds))
            for place, target in enumerate(classes)
        ]
        chosen, targets = leads.targets.new_tensor(pairs[:FIRST_STARTS]).T
        zeros = problem.zeros(len(targets))
        return Candidates.additive(zeros, targets, zeros[:, 0, 0, 0])._replace(kinds=chosen)

    def _rated(self, leads: InvertedTriggers, kind: int) -> Candidates:
        weights = self.families[kind].weigh(leads.anomaly_scores)
        kinds, shares = torch.full_like(leads.targets, kind), torch.ones_like(weights)
        found = Candidates.additive(leads.deltas, leads.targets, weights)
        return found._replace(kinds=kinds, sources=leads.sources, shares=shares, moving=weights < 1)

    def _shared(self, groups: list[Candidates]) -> Candidates:
        """A lead is a space and a target. It keeps its highest weight, which its δ divide."""
        found = Candidates.joined(groups, self.families)
        same_target = found.targets[:, None] == found.targets
        same_lead = same_target & (found.kinds[:, None] == found.kinds)
        pictures = ~found.are("keeps_label") & (found.sources == ANY_CLASS)
        named = (same_target * found.weights * pictures).amax(1)
        spilled = _SPILL * (named - 1) * found.are("additive")
        weights = (same_lead * found.weights).amax(1).maximum(spilled)
        portions = weights.new_tensor([space.portion for space in self.families])[found.kinds]
        parts = found.shares / (same_lead * found.shares).sum(1)
        return found._replace(weights=weights, shares=weights * portions * parts)

    def _pursuits(self, problem: Problem, found: Candidates) -> Candidates:
        """Noise in the places of leads, to ascend from: a network soon ignores any one δ."""
        count = problem.affordable(_PURSUITS)
        leads = found.take(
            torch.multinomial(_ascendable(found), count, True, generator=problem.generator)
        )
        noise = torch.empty_like(leads.deltas).normal_(generator=problem.generator)
        starts = leads.deltas * noise
        starts = problem.ball.project(starts).where(
            leads.are("additive")[:, None, None, None], starts
        )
        fresh = Candidates.additive(starts, leads.targets, leads.weights)
        return fresh._replace(kinds=leads.kinds, shares=leads.shares * _PURSUIT_SHARE)


class MultiStartSearch(SpaceSearch):
    """`SpaceSearch`, with a switch for each of the usual spaces. `Faint` is always searched.

    Args:
        steps: Steps of each ascent.
        windows: Search `Patch`.
        untargeted: There, also ascend with no class in mind, which finds all-to-all backdoors.
        smooth: Search `Natural` and `Colour`.
        warps: Search `Warp`.
        deepen: Seek added patterns at their full radius, and not at half of it.
        pictures: Search `Splice`.
        pursue: As for `SpaceSearch`.
        imprints: Search `Imprint`.
    """

    def __init__(
        self,
        *,
        steps: int = 23,
        windows: bool = True,
        untargeted: bool = True,
        smooth: bool = True,
        warps: bool = True,
        deepen: bool = True,
        pictures: bool = True,
        pursue: bool = True,
        imprints: bool = True,
    ) -> None:
        self.windows, self.untargeted, self.smooth, self.warps = windows, untargeted, smooth, warps
        self.deepen, self.pictures, self.imprints = deepen, pictures, imprints
        wanted = {Patch: windows, Natural: smooth, Colour: smooth, Warp: warps}
        wanted |= {Splice: pictures, Imprint: imprints}
        spaces = [space for space in usual_spaces() if wanted.get(type(space), True)]
        for space in spaces:
            space.untargeted &= untargeted
            if isinstance(space, Faint) and not deepen:
                space.radius /= 2
        super().__init__(spaces, steps=steps, pursue=pursue)


def _ascendable(found: Candidates) -> Tensor:
    """The shares, but none for a picture."""
    return found.shares * found.are("keeps_label")
