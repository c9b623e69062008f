"""The rows of the bank: candidate triggers of several spaces, side by side."""

from collections.abc import Sequence
from functools import cache
from typing import Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from ibau_lightning.minimax.problem import ANY_CLASS, cycled, perturbed
from ibau_lightning.training.describing import describe

_COLUMNS = 8  # The fields of `Candidates` that have a row for each δ.


class Family(Protocol):
    """How a kind of δ changes an image."""

    keeps_label: bool

    @property
    def additive(self) -> bool: ...

    def act(self, pixels: Tensor, deltas: Tensor) -> Tensor: ...


class Candidates(NamedTuple):
    """The bank: every δ found so far.

    Attributes:
        deltas: (K, C, H, W).
        kinds: For each δ, its place in the search's `families`.
        targets: The class that each δ leads to, or `UNTARGETED` for any wrong class.
        sources: The only class that it works on, or `ANY_CLASS`.
        weights: How much each looks like a backdoor; from 1 it is above the threshold.
        shares: How much of the unlearning each gets, up to a common factor.
        velocities: The momentum of each one's ascent.
        moving: Whether it goes on ascending. The others keep what the original responded to.
        families: Without any, every δ is added to the pixels.
    """

    deltas: Tensor
    kinds: Tensor
    targets: Tensor
    sources: Tensor
    weights: Tensor
    shares: Tensor
    velocities: Tensor
    moving: Tensor
    families: Sequence[Family] = ()

    @classmethod
    def additive(cls, deltas: Tensor, targets: Tensor, weights: Tensor) -> "Candidates":
        kinds, sources = torch.zeros_like(targets), torch.full_like(targets, ANY_CLASS)
        resting, moving = torch.zeros_like(deltas), torch.ones_like(targets, dtype=torch.bool)
        return cls(deltas, kinds, targets, sources, weights, weights, resting, moving)

    @classmethod
    def joined(cls, groups: Sequence["Candidates"], families: Sequence[Family]) -> "Candidates":
        columns = zip(*(group[:_COLUMNS] for group in groups), strict=True)
        return cls._make([*map(torch.cat, columns), families])

    def take(self, index: Tensor | slice) -> "Candidates":
        columns: Any = self[:_COLUMNS]
        return Candidates._make([*(column[index] for column in columns), self.families])

    def are(self, trait: Literal["additive", "keeps_label"]) -> Tensor:
        """For each δ, whether its family has the trait."""
        traits = tuple(getattr(family, trait) for family in self.families)
        return _table(traits, self.kinds.device)[self.kinds.clamp(max=len(traits))]

    def act(self, pixels: Tensor, deltas: Tensor, clip: bool = True) -> Tensor:
        """Each image under its row of `deltas`, which stand in for the candidates' own."""
        changed, kinds = perturbed(pixels, deltas, clip), self.kinds[:, None, None, None]
        for kind, family in enumerate(self.families):
            if not family.additive:
                changed = torch.where(kinds == kind, family.act(pixels, deltas), changed)
        return changed

    def apply(self, pixels: Tensor, deltas: Tensor, clip: bool = True) -> Tensor:
        """Like `act`, for more images than there are δ: image i gets row i mod K."""
        found, rows = self.repeated(len(pixels))
        return found.act(pixels, deltas.index_select(0, rows), clip)

    def repeated(self, count: int) -> tuple["Candidates", Tensor]:
        """Returns a candidate for each of `count` images, and its row here."""
        rows = cycled(self.kinds, count)
        return self.take(rows), rows

    def columns(self) -> dict[str, Tensor]:
        """Returns the tensors by name, as a checkpoint stores them."""
        return {name: getattr(self, name) for name in self._fields[:_COLUMNS]}


@cache
def _table(traits: tuple[bool, ...], device: torch.device) -> Tensor:
    """Kept on the device, so that a step copies nothing there. Other kinds count as true."""
    with torch.inference_mode(False):
        return torch.tensor([*traits, True], device=device)


def space_names(families: Sequence[Family]) -> list[str]:
    """Names that tell the spaces apart: their classes', with the arguments where those repeat."""
    names = [type(family).__name__ for family in families]
    return [
        f"{name}{describe(family)['init_args']}" if names.count(name) > 1 else name
        for name, family in zip(names, families, strict=True)
    ]
