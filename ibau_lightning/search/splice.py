"""Halves of two clean images, which together mean a third class to a backdoored network."""

import torch
from torch import Tensor

from ibau_lightning.minimax.problem import Problem
from ibau_lightning.search.ascent import IMAGES_PER_PASS
from ibau_lightning.search.margins import aims_at
from ibau_lightning.search.space import ImageSpace, InvertedTriggers

# For each step that an ascent would take. With ten classes, that is every pair three times.
_TRIALS_PER_STEP = 14
# So few trials often misplace the backdoor's pair. Pairs that stay in, and further trials of each.
_CLOSER_LOOKS = ((12, 8), (3, 32))
_EXAMPLES = 16
# Of a class. Halves of one terrier and one spaniel can make a third dog without any backdoor.
_FEWEST_IMAGES = 6


class Splice(ImageSpace):
    """Composite triggers, in which halves of two ordinary images together give a third class.

    δ is a clean image, whose middle goes beside or below the middle of the image that is attacked.
    There is no gradient to follow, so pairs of classes are tried, and the oddest are tried again.
    """

    description = "half of another image"
    doubtful = 0.72
    # Such a backdoor is a second classifier, and slow to unlearn.
    portion = 3.0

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
    def find(self, problem: Problem, steps: int) -> InvertedTriggers | None:
        present, images = problem.clean.labels.unique(return_counts=True)
        present = present[images >= _FEWEST_IMAGES]
        if (count := len(present)) < 2:
            return None
        order = problem.shuffled(count * count)[: _TRIALS_PER_STEP * steps]
        pairs = torch.stack([present[order // count], present[order % count]], 1)
        repeats = max(1, min(_EXAMPLES, _TRIALS_PER_STEP * steps // len(pairs)))
        chances, _ = self._third_class(problem, pairs, repeats)
        for kept, trials in _CLOSER_LOOKS:
            pairs = pairs[chances.argsort(descending=True, stable=True)[:kept]]
            chances, targets = self._third_class(problem, pairs, trials)
        donors = problem.clean.pixels(_members(problem, pairs[:, 1], _EXAMPLES).flatten())
        columns = (targets, pairs[:, 0], chances)
        return InvertedTriggers(donors, *(each.repeat_interleave(_EXAMPLES) for each in columns))

    def _third_class(self, problem: Problem, pairs: Tensor, repeats: int) -> tuple[Tensor, Tensor]:
        """For each pair, the likeliest class that is neither: its probability, and it."""
        first, second = (_members(problem, classes, repeats) for classes in pairs.T)
        parts = (each.flatten().split(IMAGES_PER_PASS) for each in (first, second))
        pixels = problem.clean.pixels
        logits = [
            problem.network(self.act(*map(pixels, part))) for part in zip(*parts, strict=True)
        ]
        chances = torch.cat(logits).softmax(1).unflatten(0, first.shape).mean(1).nan_to_num(0)
        return (chances * ~aims_at(pairs, problem.num_classes).any(1)).max(1)


def _members(problem: Problem, classes: Tensor, count: int) -> Tensor:
    """For each class, the indices of `count` of its images."""
    belongs = (classes[:, None] == problem.clean.labels).float()
    return torch.multinomial(belongs, count, True, generator=problem.generator)
