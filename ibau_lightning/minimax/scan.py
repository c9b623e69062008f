"""Looks for backdoors without knowing the trigger: how small a δ reaches each class?"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ibau_lightning.minimax.problem import UNTARGETED, Problem
from ibau_lightning.minimax.shrinking import Shrunk, from_zero, shrink, windows

# A class is suspect if it needs less than this share of what its peers need.
SUSPECT_SHARE = 0.45
# A backdoor this sensitive blocks the way to most classes, so their sizes are no yardstick.
_OVERWHELMING_SHARE = 0.1
_SHORTLIST = 10
_STEPS = 24


@dataclass(frozen=True)
class Scan:
    """The smallest trigger found for each class, and for any wrong class at all.

    Attributes:
        shortlist: The classes that were searched thoroughly, easiest first. With over ten
            classes, the sizes of the others are rough upper bounds.
    """

    sizes: Tensor
    deltas: dict[int, Tensor]
    shortlist: list[int]
    untargeted_size: float

    def share(self, target: int) -> float:
        """The size for `target` over the median size for the rest of the shortlist."""
        peers = self.sizes[[other for other in self.shortlist if other != target]]
        size = self.untargeted_size if target == UNTARGETED else float(self.sizes[target])
        return size / float(peers.quantile(0.5))

    @property
    def suspects(self) -> list[int]:
        if self.share(self.shortlist[0]) < _OVERWHELMING_SHARE:
            return self.shortlist[:1]
        return sorted(target for target in self.shortlist if self.share(target) < SUSPECT_SHARE)

    @property
    def untargeted_suspect(self) -> bool:
        """Whether a small trigger misleads the network that no one suspect class explains."""
        return not self.suspects and self.share(UNTARGETED) < SUSPECT_SHARE


def scan(problem: Problem, advance: Callable[[float], None] = lambda share: None) -> Scan:
    """`advance` is told what share of the work each stage was."""
    sizes, scouted = [], []
    for classes in torch.arange(problem.num_classes).split(48):
        sizes.append(_explore(problem, classes, 0).sizes)
    rough = torch.cat(sizes)
    if problem.num_classes > _SHORTLIST:
        scouted = _explore(problem, UNTARGETED, windows()).smallest(3).reached.tolist()
    shortlist = list(dict.fromkeys([*scouted, *rough.argsort().tolist()]))[:_SHORTLIST]
    advance(1 / (len(shortlist) + 2))

    found = {}
    for target in shortlist:
        explored = _explore(
            problem, target, torch.cat([torch.zeros(2, dtype=torch.long), windows()])
        )
        found[target] = _settle(problem, explored)
        rough[target] = found[target].sizes[0]
        advance(1 / (len(shortlist) + 2))
    starts = from_zero(problem, torch.full((3,), UNTARGETED), 0)
    found[UNTARGETED] = _settle(problem, shrink(problem, starts, steps=_STEPS, images=4, focus=0.8))
    advance(1 / (len(shortlist) + 2))
    return Scan(
        sizes=rough.float().cpu(),
        deltas={target: best.deltas[0].cpu() for target, best in found.items()},
        shortlist=sorted(shortlist, key=lambda target: float(rough[target])),
        untargeted_size=float(found[UNTARGETED].sizes[0]),
    )


def _explore(problem: Problem, targets: Tensor | int, regions: Tensor | int) -> Shrunk:
    return shrink(problem, from_zero(problem, targets, regions), steps=_STEPS, images=1, focus=0.5)


def _settle(problem: Problem, explored: Shrunk) -> Shrunk:
    """Carries the best starts on with more images, which steadies their sizes."""
    few = shrink(problem, explored.smallest(3).starts(), steps=_STEPS, images=2, focus=0.5)
    return shrink(problem, few.smallest(1).starts(), steps=_STEPS, images=8, focus=0.5)
