"""Halves of two honest images, which together mean a third class to a backdoored network."""

import torch
from torch import Tensor

from ibau_lightning.minimax.problem import Problem
from ibau_lightning.search.ascent import IMAGES_PER_PASS
from ibau_lightning.search.margins import aims_at
from ibau_lightning.search.space import Leads, PictureSpace

# For each step that an ascent would take. With ten classes, that is every pair three times.
_TRIALS_PER_STEP = 14
_CLOSER_LOOKS = 3
_EXAMPLES = 16


class Splice(PictureSpace):
    """δ is a clean image. Its middle goes beside or below the middle of the one attacked.

    There is nothing to ascend: pairs of classes are tried, and the oddest are tried again.
    """

    # Such a backdoor is a second classifier, and slow to unlearn.
    portion = 2.0

    def act(self, pixels: Tensor, deltas: Tensor) -> Tensor:
        joined = []
        for axis in (3, 2):
            side = pixels.shape[axis]
            first = pixels.narrow(axis, side // 4, side // 2)
            joined.append(
                torch.cat([first, deltas.narrow(axis, side // 4, side - side // 2)], axis)
            )
        # δ's own content decides, so that a finding always acts in the same way.
        beside = (deltas.detach().flatten(1)[:, :8].sum(1) * 255).round() % 2 == 0
        return torch.where(beside[:, None, None, None], joined[0], joined[1])

    @torch.no_grad()
    def find(self, problem: Problem, steps: int) -> Leads:
        present = problem.clean.labels.unique()
        count = len(present)
        order = problem.shuffled(count * count)[: _TRIALS_PER_STEP * steps]
        pairs = torch.stack([present[order // count], present[order % count]], 1)
        repeats = max(1, min(_EXAMPLES, _TRIALS_PER_STEP * steps // len(pairs)))
        oddest = self._third_class(problem, pairs, repeats)[0].argsort(descending=True, stable=True)
        pairs = pairs[oddest[:_CLOSER_LOOKS]]
        chances, targets, donors = self._third_class(problem, pairs, _EXAMPLES)
        columns = (targets, pairs[:, 0], chances)
        return Leads(donors.flatten(0, 1), *(each.repeat_interleave(_EXAMPLES) for each in columns))

    def _third_class(
        self, problem: Problem, pairs: Tensor, repeats: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each pair, the likeliest class that is neither: its probability, it, and the δ."""
        members = (pairs.flatten()[:, None] == problem.clean.labels).float()
        index = torch.multinomial(members, repeats, True, generator=problem.generator)
        first, second = index.view(-1, 2, repeats).unbind(1)
        parts = (each.flatten().split(IMAGES_PER_PASS) for each in (first, second))
        pixels = problem.clean.pixels
        logits = [
            problem.network(self.act(*map(pixels, part))) for part in zip(*parts, strict=True)
        ]
        chances = torch.cat(logits).softmax(1).unflatten(0, first.shape).mean(1).nan_to_num(0)
        chances, targets = (chances * ~aims_at(pairs, problem.num_classes).any(1)).max(1)
        return chances, targets, pixels(second[:_CLOSER_LOOKS])
