"""The inner problem: a bank of δ, from trigger inversion and from an ascent that never stops."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ibau_lightning.errors import InputError, require_fraction, require_positive
from ibau_lightning.minimax.balls import unit
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED, Problem
from ibau_lightning.search.additive import Colour, Faint, Natural, Patch
from ibau_lightning.search.ascent import invert_triggers, victims
from ibau_lightning.search.imprint import Imprint
from ibau_lightning.search.margins import aims_at, wrong_odds
from ibau_lightning.search.space import ImageSpace, InvertedTriggers, Space
from ibau_lightning.search.splice import Splice
from ibau_lightning.search.usual import usual_spaces
from ibau_lightning.search.warp import Warp
from ibau_lightning.unlearning.bank_search import BankSearch
from ibau_lightning.unlearning.candidates import Candidates
from ibau_lightning.unlearning.per_class import PerClass
from ibau_lightning.unlearning.settings import Settings

# A δ of an `ImageSpace` names a class but is not its trigger. Above the threshold, it lends this
# share of its excess weight to the additive candidates for that class.
_LENT = 0.4
_MOMENTUM = 0.85
_MOST_CLASSES = 48


class SpaceSearch(BankSearch):
    """Keeps a universal perturbation for every class, and moves it one step in each outer step.

    Per-class trigger inversion adds candidate triggers to them: in each space and for each class,
    the δ of that space's size that misleads most. One that gets much further than those of the
    other classes is likely a backdoor, and is drawn more often. The candidates do not move, so they
    keep what the original network responded to. The work is the same whatever is found.

    Args:
        spaces: Where to invert triggers; by default `Patch`, `Faint`, `Natural`, `Colour`, `Warp`,
            `Splice` and `Imprint`.
        steps: Steps of each ascent of the inversion.
        pursue: Keep to the first round's candidate triggers. Otherwise each later round adds those
            of a smaller inversion.
        blind_share: The share of the draws that goes to the per-class universal perturbations.

    Raises:
        InputError: If `spaces` holds anything else, or no space in which δ can ascend.
    """

    families: Sequence[Space]

    def __init__(
        self,
        spaces: list[Space] | None = None,
        *,
        steps: int = 23,
        pursue: bool = True,
        blind_share: float = Settings.per_class_share,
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

    @property
    def spaces(self) -> Sequence[Space]:
        return self.families

    def fitted(self, problem: Problem) -> Self:
        fitted = copy.copy(self)
        fitted.families = [space.fitted(problem) for space in [*self.families, PerClass()]]
        fitted._is_fitted = True
        return fitted

    def __call__(self, problem: Problem, earlier: Candidates | None) -> Candidates:
        if not self._is_fitted:
            return self.fitted(problem)(problem, earlier)
        triggers, per_class = [], None
        if earlier is not None:
            is_per_class = self._is_per_class(earlier)
            triggers, per_class = [earlier.take(~is_per_class)], earlier.take(is_per_class)
        if starts := self._starts(problem.round_index):
            inverted = invert_triggers(problem, self.families[:-1], starts, self.steps)
            triggers += [self._rated(each, kind) for kind, each in enumerate(inverted) if each]
        found = self._shared(triggers)
        found = found.take(
            (found.shares * found.are("keeps_label")).argsort(descending=True, stable=True)
        )
        if per_class is None or not len(per_class.kinds):
            per_class = self._for_every_class(problem, found)
        return Candidates.joined([found, per_class], self.families)

    def cost(self, num_classes: int, round_index: int) -> float:
        images = sum(space.images for space in self.families if space.keeps_label)
        return min(num_classes, self._starts(round_index)) * images * self.steps * 1.2

    def draw(self, problem: Problem, found: Candidates, count: int) -> Tensor:
        per_class = self._is_per_class(found)
        triggers = found.shares * ~per_class
        even = per_class.to(triggers) / per_class.sum().clamp(min=1)
        chances = (triggers / triggers.sum()).lerp(even, self.blind_share)
        return torch.multinomial(chances + 1e-12, count, True, generator=problem.generator)

    def ascend(self, problem: Problem, found: Candidates, rows: Tensor, gradients: Tensor) -> None:
        # A δ that was drawn several times takes one step, along all of its gradients.
        same = (rows[:, None] == rows).to(gradients)
        gradients = (same @ unit(gradients.nan_to_num(0, 0, 0)).flatten(1)).view_as(gradients)
        velocities = _MOMENTUM * found.velocities[rows] + unit(gradients)
        deltas, moving = found.deltas[rows], found.moving[rows] & self._is_per_class(found)[rows]
        ends = problem.ball.project(self.families[-1].move(deltas, velocities, 1.0))
        found.deltas[rows] = ends.where(moving[:, None, None, None], deltas)
        found.velocities[rows] = velocities

    def inner_loss(self, problem: Problem, found: Candidates) -> Loss:
        aims = aims_at(found.targets, problem.num_classes)

        def loss(deltas: Tensor) -> Tensor:
            index = victims(problem, aims, 1).flatten()
            logits = problem.network(found.act(problem.clean.pixels(index), deltas))
            odds = wrong_odds(logits, problem.clean.labels[index], aims)
            return -(odds * found.are("keeps_label")).sum()

        return loss

    def _starts(self, round_index: int) -> int:
        if not round_index:
            return _MOST_CLASSES
        return 0 if self.pursue else _MOST_CLASSES // 4

    def _is_per_class(self, found: Candidates) -> Tensor:
        return found.kinds >= sum(not isinstance(space, PerClass) for space in self.families)

    def _for_every_class(self, problem: Problem, triggers: Candidates) -> Candidates:
        """One δ for each class; of very many classes, for those that invert best."""
        ranked = triggers.targets[triggers.shares.argsort(descending=True, stable=True)].tolist()
        classes = [*dict.fromkeys([*ranked, *range(problem.num_classes)])]
        classes = [target for target in classes if target != UNTARGETED][:_MOST_CLASSES]
        zeros, targets = problem.zeros(len(classes)), triggers.targets.new_tensor(classes)
        found = Candidates.additive(zeros, targets, zeros[:, 0, 0, 0])
        return found._replace(kinds=found.kinds + len(self.families) - 1)

    def _rated(self, triggers: InvertedTriggers, kind: int) -> Candidates:
        weights = self.families[kind].weigh(triggers.anomaly_scores)
        kinds, shares = torch.full_like(triggers.targets, kind), torch.ones_like(weights)
        found = Candidates.additive(triggers.deltas, triggers.targets, weights)
        still = ~found.moving
        return found._replace(kinds=kinds, sources=triggers.sources, shares=shares, moving=still)

    def _shared(self, groups: list[Candidates]) -> Candidates:
        """The δ of one space and one target get the highest of their weights, and divide it."""
        found = Candidates.joined(groups, self.families)
        same_target = found.targets[:, None] == found.targets
        same_trigger = same_target & (found.kinds[:, None] == found.kinds)
        whole_images = ~found.are("keeps_label") & (found.sources == ANY_CLASS)
        named = (same_target * found.weights * whole_images).amax(1)
        lent = _LENT * (named - 1) * found.are("additive")
        weights = (same_trigger * found.weights).amax(1).maximum(lent)
        portions = weights.new_tensor([space.portion for space in self.families])[found.kinds]
        parts = found.shares / (same_trigger * found.shares).sum(1)
        return found._replace(weights=weights, shares=weights * portions * parts)


class MultiStartSearch(SpaceSearch):
    """`SpaceSearch`, with a switch for each of the usual spaces. `Faint` is always searched.

    Args:
        steps: Steps of each ascent.
        windows: Search `Patch`.
        untargeted: There, also ascend without a target class, which finds all-to-all backdoors.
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
