"""Surveys every space, then spends a fixed budget on what stands out most."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ibau_lightning.errors import InputError, require_positive
from ibau_lightning.minimax.balls import unit
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED, Candidates, Problem, Search
from ibau_lightning.search.additive import Faint, Natural, Patch
from ibau_lightning.search.imprint import Imprint
from ibau_lightning.search.margins import aims_at, wrong_odds
from ibau_lightning.search.ascent import UNTARGETED_EFFORT, Starts, climb, survey, victims
from ibau_lightning.search.space import Leads, Space
from ibau_lightning.search.splice import Splice
from ibau_lightning.search.warp import Warp

# Starts in each space. With more classes than that, each start has several to choose from.
_FIRST_STARTS = 48
_LATER_STARTS = 10
_PURSUITS = 24
_SURVEY_EVERY = 2
_POWER = 3
# Earlier δ have been trained against, and teach less than new ones.
_AGEING = 0.5
_CURRENT = 2
_HESSIAN_IMAGES = 2


def usual_spaces() -> list[Space]:
    return [Patch(), Faint(), Natural(), Warp(), Splice(), Imprint()]


class SpaceSearch(Search):
    """Seeks, in each space and for each class, the δ of that space's size that misleads most.

    A backdoor shows as a δ that achieves far more than the other classes' do. Every δ is kept, and
    gets a share of the unlearning that grows with that standing. The work is the same whatever is
    found.

    Args:
        spaces: Where to search; by default `Patch`, `Faint`, `Natural`, `Warp`, `Splice` and
            `Imprint`.
        steps: Steps of each ascent.
        pursue: Follow each survey with further ascents where the standing is high.
    """

    families: Sequence[Space]

    def __init__(
        self, spaces: list[Space] | None = None, *, steps: int = 28, pursue: bool = True
    ) -> None:
        require_positive(steps=steps)
        self.families = usual_spaces() if spaces is None else list(spaces)
        if not all(isinstance(space, Space) for space in self.families) or not any(
            space.keeps_label for space in self.families
        ):
            raise InputError(f"spaces={spaces} is not allowed: list some, such as [Patch()].")
        self.steps = steps
        self.pursue = pursue

    def __call__(self, problem: Problem, earlier: Candidates | None) -> Candidates:
        spaces = [space.fitted(problem) for space in self.families]
        groups = [] if earlier is None else [earlier._replace(shares=earlier.shares * _AGEING)]
        if earlier is None or not self.pursue or problem.round_index % _SURVEY_EVERY == 0:
            surveys = survey(problem, spaces, _LATER_STARTS if groups else _FIRST_STARTS, self.steps)
            groups[:0] = [_rated(leads, kind, spaces[kind]) for kind, leads in enumerate(surveys) if leads]
        found = self._shared(_joined(groups))
        if self.pursue:
            found = self._shared(_joined([self._pursued(problem, spaces, found), found]))
        return self._best_first(found)

    def inner_loss(self, problem: Problem, found: Candidates) -> Loss:
        aims = aims_at(found.targets[: found.current], problem.num_classes)
        rows = torch.arange(found.current, device=aims.device).repeat_interleave(_HESSIAN_IMAGES)

        def loss(deltas: Tensor) -> Tensor:
            index = victims(problem, aims, _HESSIAN_IMAGES).flatten()
            logits = problem.network(found.act(problem.clean.pixels(index), deltas[rows], rows))
            return -wrong_odds(logits, problem.clean.labels[index], aims[rows]).mean() * len(aims)

        return loss

    def _pursued(self, problem: Problem, spaces: list[Space], found: Candidates) -> Candidates:
        """New δ for leads drawn by their shares: a network soon learns to ignore any one δ."""
        chances = found.shares * self._climbable(found)
        leads = _taken(found, torch.multinomial(chances, _PURSUITS, True, generator=problem.generator))
        warm = problem.uniform(_PURSUITS, 1, 1, 1) < WARM
        deltas, aims = leads.deltas * warm, aims_at(leads.targets, problem.num_classes)
        efforts = torch.where(leads.targets == UNTARGETED, UNTARGETED_EFFORT, 1)
        keys = dict.fromkeys(zip(leads.kinds.tolist(), efforts.tolist(), strict=True))
        rows = [(leads.kinds == kind) & (efforts == effort) for kind, effort in keys]
        groups = [
            Starts(spaces[kind], aims[row], deltas[row], effort)
            for row, (kind, effort) in zip(rows, keys, strict=True)
        ]
        for row, ended in zip(rows, climb(problem, groups, self.steps * 2 // 3 + 1), strict=True):
            deltas[row] = ended.deltas
        return leads._replace(deltas=deltas, shares=torch.full_like(leads.shares, 1.0))

    def _shared(self, found: Candidates) -> Candidates:
        """A lead is a space and a target. It keeps its highest weight, and its δ split its share."""
        same = (found.kinds[:, None] == found.kinds) & (found.targets[:, None] == found.targets)
        weights = (same * found.weights).amax(1)
        parts = found.shares / (same * found.shares).sum(1).clamp(min=1e-20)
        return found._replace(weights=weights, shares=weights * parts)

    def _climbable(self, found: Candidates) -> Tensor:
        return found.kinds.new_tensor([space.keeps_label for space in self.families])[found.kinds]

    def _best_first(self, found: Candidates) -> Candidates:
        order = (found.shares * self._climbable(found)).argsort(descending=True, stable=True)
        current = min(_CURRENT, len(order))
        return _taken(found, order)._replace(current=current, families=self.families)


WARM = 0.5
EFFORT = 1


def _rated(leads: Leads, kind: int, space: Space) -> Candidates:
    weights = (leads.standings / space.sure).clamp(0.01, 1) ** _POWER
    kinds = torch.full_like(leads.targets, kind)
    return Candidates(leads.deltas, kinds, leads.targets, leads.sources, weights, torch.ones_like(weights), 0)


def _joined(groups: Sequence[Candidates]) -> Candidates:
    return Candidates(*(torch.cat(column) for column in zip(*(g[:6] for g in groups), strict=True)), 0)


def _taken(found: Candidates, index: Tensor) -> Candidates:
    return Candidates(*(column[index] for column in found[:6]), 0)


class MultiStartSearch(SpaceSearch):
    pass
