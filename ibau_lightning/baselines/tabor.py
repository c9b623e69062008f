"""TABOR (Guo et al., 2020): Neural Cleanse with regularisers against false triggers."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.baselines.detector import wearing
from ibau_lightning.baselines.neural_cleanse import NeuralCleanse, by_class
from ibau_lightning.minimax.problem import Problem

# The weights are for patterns on the scale of bytes.
_BYTE = 255
_STRAY_PATTERN = 1e-5
_SCATTERED_MASK = 1e-7
_SCATTERED_PATTERN = 1e-8
_BLOCKING = 1e-4
_OVERLAYING = 1e-2
_SCORING_IMAGES = 64
_SUPPORT_SHARE = 0.1
_LEAST_RATE = 0.01


class TABOR(NeuralCleanse):
    """TABOR (Guo et al., 2020): `NeuralCleanse` with penalties against false triggers.

    It penalises triggers that are large, scattered, block the object, or only work on top of it.
    Classes are compared by TABOR's measure of a trigger's quality, not by the mask's norm.

    Raises:
        InputError: If an argument is out of range.
    """

    def _size(self, masks: Tensor) -> Tensor:
        return elastic(masks)

    def _penalty(
        self,
        problem: Problem,
        masks: Tensor,
        patterns: Tensor,
        targets: Tensor,
        pixels: Tensor,
        labels: Tensor,
    ) -> Tensor:
        stray = (1 - masks) * patterns * _BYTE
        cropped, alone = _parts(problem, masks, patterns, pixels)
        blocking = F.cross_entropy(cropped, labels.expand(len(masks), -1), reduction="none")
        return (
            _STRAY_PATTERN * elastic(stray)
            + _SCATTERED_MASK * roughness(masks)
            + _SCATTERED_PATTERN * roughness(stray)
            + _BLOCKING * blocking.mean(1)
            + _OVERLAYING * F.cross_entropy(alone, targets, reduction="none")
        )

    @torch.no_grad()
    def _scores(self, problem: Problem, masks: Tensor, patterns: Tensor, targets: Tensor) -> Tensor:
        """Low for a small, compact trigger that works, hides nothing, and is enough by itself."""
        pixels, labels = problem.draw(_SCORING_IMAGES)
        attacked = by_class(problem, wearing(pixels, masks, masks * patterns))
        cropped, alone = _parts(problem, masks, patterns, pixels)
        rates = [
            (attacked.argmax(1) == targets[:, None]).float().mean(1),
            (cropped.argmax(1) == labels).float().mean(1),
            alone.softmax(1).gather(1, targets[:, None])[:, 0],
        ]
        support = (masks >= _SUPPORT_SHARE * masks.amax((3, 4), keepdim=True)).to(masks)
        shape = support.flatten(1).sum(1).log() + roughness(support).clamp(min=1).log()
        return shape - torch.stack(rates).clamp(min=_LEAST_RATE).log().sum(0)


def elastic(values: Tensor) -> Tensor:
    return (values.abs() + values.square()).flatten(1).sum(1)


def roughness(values: Tensor) -> Tensor:
    down, across = (values.diff(dim=axis).square().flatten(1).sum(1) for axis in (-2, -1))
    return down + across


def _parts(
    problem: Problem, masks: Tensor, patterns: Tensor, pixels: Tensor
) -> tuple[Tensor, Tensor]:
    """The logits of the images with the trigger's place cut out, and of the trigger alone."""
    logits = by_class(problem, torch.cat([pixels * (1 - masks), masks * patterns], 1))
    return logits[..., :-1], logits[..., -1]
