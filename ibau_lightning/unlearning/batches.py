"""Prepares the images of many steps at once, so that a step itself launches few operators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.ranks import Network
from ibau_lightning.unlearning.augmentation import draw_shifts, mixed, shifted
from ibau_lightning.unlearning.problem import UnlearningProblem
from ibau_lightning.unlearning.transformations import TRANSFORMATIONS, transformed

# These two bound a block of steps, and so its memory.
_MOST_STEPS, _MOST_VALUES = 20, 2**24
_TRANSFORMATIONS_IN_A_ROW = 2  # As in RandAugment.


class Counts(NamedTuple):
    """The images of a step, in their order.

    Attributes:
        attacked: They get a δ from the bank.
        transformed: They get two image transformations.
        clean: They are only shifted and mirrored, as the others are too.
    """

    attacked: int
    transformed: int
    clean: int


class Prepared(NamedTuple):
    """One step's images, before the bank's δ are put on the first of them.

    Attributes:
        classes: The label of each image.
        soft_labels: The same as probabilities.
        delta_shifts: What `shifted` takes for each δ.
    """

    counts: Counts
    pixels: Tensor
    classes: Tensor
    soft_labels: Tensor
    teacher_logits: Tensor
    delta_shifts: Tensor


@dataclass
class Batches:
    """Augments a block of steps together, and hands out one step at a time.

    Attributes:
        mixup_below: With fewer images than this, they are blended in pairs.
        magnitudes: The safe magnitude of each transformation.
        mirrorable: For each class, whether its images may be mirrored.
        taught: For each class, whether any image has it as a given label.
    """

    mixup_below: int
    magnitudes: Sequence[float] = (1.0,) * len(TRANSFORMATIONS)
    mirrorable: Tensor | None = None
    taught: Tensor | None = None
    _seed: int | None = None
    _block: Sequence[Prepared] = ()

    def for_step(self, problem: UnlearningProblem, counts: Counts, original: Network) -> Prepared:
        """`counts` must be the same for all steps of a block."""
        steps = block_length(problem, sum(counts))
        place = problem.step_in_round % steps
        # The seed of the block's first step, so that a run resumed in mid-block repeats it.
        seed = (problem.generator.initial_seed() - place) % 2**63
        if seed != self._seed or not place:
            generator = torch.Generator(problem.generator.device).manual_seed(seed ^ 2**62)
            steps = min(steps, problem.steps_per_round - problem.step_in_round + place)
            first = replace(problem, generator=generator)
            self._seed, self._block = seed, self._prepare(first, counts, steps, original)
        return self._block[place]

    @torch.no_grad()
    def _prepare(
        self, problem: UnlearningProblem, counts: Counts, steps: int, original: Network
    ) -> list[Prepared]:
        """Rows run through the steps first, so that each kind of image is one slice."""
        available, size = len(problem.clean.labels), steps * sum(counts)
        index = torch.cat([problem.shuffled(available) for _ in range(0, size, available)])[:size]
        classes, plain = problem.clean.labels[index], problem.clean.pixels(index)
        labels = F.one_hot(classes, problem.num_classes).to(plain)
        pixels = shifted(plain, draw_shifts(problem, plain))
        if self.mirrorable is not None:
            chosen = self.mirrorable[classes] & (problem.uniform(size) < 0.5)
            pixels = pixels.flip(3).where(chosen[:, None, None, None], pixels)
        if is_small := available < self.mixup_below:
            pixels, labels = mixed(problem, pixels, labels)
        if is_small or problem.teacher_logits is None:
            teacher = torch.cat([original(part) for part in pixels.chunk(steps)])
        else:
            teacher = problem.teacher_logits[index]
        if self.taught is not None:
            # A class without images keeps its probability, or every label would count against it.
            kept = teacher.softmax(1) * ~self.taught
            labels = kept + labels * (1 - kept.sum(1, keepdim=True)).clamp(min=0)

        attacked, changed, clean = pixels.split([steps * count for count in counts])
        for turn in range(_TRANSFORMATIONS_IN_A_ROW):
            changed = transformed(changed, self.magnitudes, problem.generator.initial_seed() + turn)
        # Some networks know a trigger in any place, and some in one. So half of the δ are shifted.
        shifts = draw_shifts(problem, attacked)
        in_place = torch.arange(shifts.shape[2], device=shifts.device)
        shifts = shifts.where(problem.uniform(len(shifts), 1, 1) < 0.5, in_place)
        columns = (torch.cat([attacked, changed, clean]), classes, labels, teacher, shifts)
        by_step = zip(*(each.unflatten(0, (-1, steps)).unbind(1) for each in columns), strict=True)
        return [Prepared(counts, *step) for step in by_step]


def block_length(problem: UnlearningProblem, batch_size: int) -> int:
    """How many steps are prepared together. It is short enough to follow the schedule."""
    fitting = _MOST_VALUES // (batch_size * problem.zeros(0).shape[1:].numel())
    return max(1, min(_MOST_STEPS, fitting, -(-problem.steps_per_round // 2)))
