"""Surveys every space, then spends a fixed budget on what stands out most."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ibau_lightning.errors import InputError, require_positive
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED, Candidates, Problem, Search
from ibau_lightning.search.additive import Colour, Faint, Natural, Patch
from ibau_lightning.search.ascent import Starts, climb, effort_for, survey, victims
from ibau_lightning.search.imprint import Imprint
from ibau_lightning.search.margins import aims_at, wrong_odds
from ibau_lightning.search.space import Leads, PictureSpace, Space
from ibau_lightning.search.splice import Splice
from ibau_lightning.search.warp import Warp

# The budget: starts in each space of the first survey and of later ones, and pursuits in a round.
FIRST_STARTS = 48
_LATER_STARTS = 10
_PURSUITS = 24
# A picture names a class but is not its trigger, so a sure one lends this much to added patterns.
_SPILL = 0.4
# A δ that has been trained against teaches less than a new one.
_AGEING = 0.5
# Of the pursuits, the share that forgets its lead's place and starts from zero.
_FROM_ZERO = 0.25
# Second derivatives are dear: the indirect term takes so many δ, on so many images each.
_CURRENT = 2
_HESSIAN_IMAGES = 2


def usual_spaces() -> list[Space]:
    return [Patch(), Faint(), Natural(), Colour(), Warp(), Splice(), Imprint()]


class SpaceSearch(Search):
    """Seeks, in each space and for each class, the δ of that space's size that misleads most.

    A backdoor shows as a δ that gets much further than the other classes' do. Every δ is kept, and
    its share of the unlearning grows with that standing. The work is the same whatever is found.

    Args:
        spaces: Where to search; by default `Patch`, `Faint`, `Natural`, `Colour`, `Warp`, `Splice`
            and `Imprint`.
        steps: Steps of each ascent.
        pursue: Spend most ascents where the standing is high, and survey in every second round.
            Otherwise every round is a survey.
    """

    families: Sequence[Space]

    def __init__(
        self, spaces: list[Space] | None = None, *, steps: int = 23, pursue: bool = True
    ) -> None:
        require_positive(steps=steps)
        self.families = usual_spaces() if spaces is None else list(spaces)
        if not all(isinstance(space, Space) for space in self.families):
            raise InputError(f"spaces={spaces} is not allowed: list spaces, such as [Patch()].")
        if all(isinstance(space, PictureSpace) for space in self.families):
            raise InputError("spaces has none to ascend in: add one, such as Patch().")
        self.steps = steps
        self.pursue = pursue

    def __call__(self, problem: Problem, earlier: Candidates | None) -> Candidates:
        spaces = [space.fitted(problem) for space in self.families]
        groups = [] if earlier is None else [earlier._replace(shares=earlier.shares * _AGEING)]
        if earlier is None or not self.pursue or problem.round_index % 2 == 0:
            surveys = survey(problem, spaces, _LATER_STARTS if groups else FIRST_STARTS, self.steps)
            groups += [self._rated(leads, kind) for kind, leads in enumerate(surveys) if leads]
        found = self._shared(groups)
        if self.pursue:
            found = self._shared([self._pursued(problem, spaces, found), found])
        best = _ascendable(found).argsort(descending=True, stable=True)
        return found.take(best)._replace(current=min(_CURRENT, len(best)))

    def inner_loss(self, problem: Problem, found: Candidates) -> Loss:
        aims = aims_at(found.targets[: found.current], problem.num_classes)
        rows = torch.arange(len(aims) * _HESSIAN_IMAGES, device=aims.device) // _HESSIAN_IMAGES

        def loss(deltas: Tensor) -> Tensor:
            index = victims(problem, aims, _HESSIAN_IMAGES).flatten()
            logits = problem.network(found.act(problem.clean.pixels(index), deltas[rows], rows))
            odds = wrong_odds(logits, problem.clean.labels[index], aims[rows])
            return -odds.sum() / _HESSIAN_IMAGES

        return loss

    def _rated(self, leads: Leads, kind: int) -> Candidates:
        weights = self.families[kind].weigh(leads.standings)
        kinds, shares = torch.full_like(leads.targets, kind), torch.ones_like(weights)
        return Candidates(leads.deltas, kinds, leads.targets, leads.sources, weights, shares, 0)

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

    def _pursued(self, problem: Problem, spaces: list[Space], found: Candidates) -> Candidates:
        """New δ for leads drawn by their shares: a network soon learns to ignore any one δ."""
        count = problem.affordable(_PURSUITS)
        drawn = torch.multinomial(_ascendable(found), count, True, generator=problem.generator)
        leads = found.take(drawn)
        # Noise in the lead's own places.
        deltas = leads.deltas * torch.empty_like(leads.deltas).normal_(generator=problem.generator)
        deltas *= problem.uniform(count, 1, 1, 1) > _FROM_ZERO
        aims, free = aims_at(leads.targets, problem.num_classes), leads.targets == UNTARGETED
        groups, places = [], []
        for kind, untargeted in sorted({*zip(leads.kinds.tolist(), free.tolist(), strict=True)}):
            space, rows = spaces[kind], (leads.kinds == kind) & (free == untargeted)
            starts = space.confine(space.steer(deltas[rows]))
            groups.append(Starts(space, aims[rows], starts, effort_for(untargeted)))
            places.append(rows)
        for rows, ended in zip(
            places, climb(problem, groups, self.steps * 2 // 3 + 1), strict=True
        ):
            deltas[rows] = ended.deltas
        return leads._replace(deltas=deltas, shares=torch.ones_like(leads.shares))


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
