"""Prepares the images of many steps at once, so that a step itself launches few operators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.problem import perturbed
from ibau_lightning.ranks import Network
from ibau_lightning.unlearning.augmentation import (
    draw_variations,
    mixed,
    noise_for,
    shifted,
)
from ibau_lightning.unlearning.problem import UnlearningProblem
from ibau_lightning.unlearning.transformations import TRANSFORMATIONS, transformed

# These two bound a block of steps, and so its memory.
_MOST_STEPS, _MOST_VALUES = 20, 2**24


class Counts(NamedTuple):
    """The images of a step, in their order.

    Attributes:
        attacked: They get a δ from the bank.
        noisy: They get random noise.
        transformed: They get an image transformation.
        shifted: They are only shifted and mirrored, as all of the above are too.
        unchanged: They stay exactly as they are, so that they can measure the drift.
    """

    attacked: int
    noisy: int
    transformed: int
    shifted: int
    unchanged: int


class Prepared(NamedTuple):
    """One step's images, before the bank's δ are put on the first of them.

    Attributes:
        classes: The label of each image.
        soft_labels: The same as probabilities.
        variations: What `varied` takes for each δ.
    """

    counts: Counts
    pixels: Tensor
    classes: Tensor
    soft_labels: Tensor
    teacher_logits: Tensor
    variations: list[Tensor]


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
        pixels, moved = shifted(problem, plain), size - steps * counts.unchanged
        if self.mirrorable is not None:
            chosen = self.mirrorable[classes] & (problem.uniform(size) < 0.5)
            pixels = pixels.flip(3).where(chosen[:, None, None, None], pixels)
        pixels[moved:] = plain[moved:]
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

        attacked, noisy, changed, *rest = pixels.split([steps * count for count in counts])
        settings, scale = problem.settings, problem.strength**0.5
        noise = problem.ball.project(noise_for(problem, noisy, settings.noise_radius) * scale)
        magnitudes = [each * min(1, settings.magnitude * scale) for each in self.magnitudes]
        changed = transformed(changed, magnitudes, problem.generator.initial_seed())
        pixels = torch.cat([attacked, perturbed(noisy, noise), changed, *rest])
        columns = (pixels, classes, labels, teacher, *draw_variations(problem, attacked))
        by_step = zip(*(each.unflatten(0, (-1, steps)).unbind(1) for each in columns), strict=True)
        return [Prepared(counts, *step[:4], [*step[4:]]) for step in by_step]  # type: ignore[call-arg,misc]


def block_length(problem: UnlearningProblem, batch_size: int) -> int:
    """How many steps are prepared together. It is short enough to follow the schedule."""
    fitting = _MOST_VALUES // (batch_size * problem.zeros(0).shape[1:].numel())
    return max(1, min(_MOST_STEPS, fitting, -(-problem.steps_per_round // 2)))
