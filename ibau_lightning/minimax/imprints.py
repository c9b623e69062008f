"""Recovers, from BatchNorm's statistics, the look of a picture that the network trained on often.

A trigger that replaces the whole image is no short cut, so no search for a small δ meets it. But
the running statistics are those of the poisoned set, and what the clean images leave unexplained
in them is that picture's imprint.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.batchnorm import _BatchNorm

from ibau_lightning.minimax.problem import LIKELY, Problem
from ibau_lightning.minimax.shrinking import class_margin
from ibau_lightning.models.classifier import Classifier, evaluating, seeded_dropout
from ibau_lightning.ranks import from_first_rank

_CLEAN_IMAGES = 384
_IMAGES_PER_PASS = 32
# Of the training set, for each picture. Too small a guess only exaggerates the picture.
_SHARES = (0.05, 0.05, 0.1, 0.1, 0.1, 0.1, 0.2, 0.2)
# As a multiple of what chance alone would give.
_NOTABLE_MISMATCH = 8.0
_VARIANCE_WEIGHT = 0.05
_MARGIN_WEIGHT = 0.003
_RATE = 0.05
_COARSE_CELLS = 8


def recover(problem: Problem, steps: int) -> tuple[Tensor, int] | None:
    """Pictures that would explain the statistics, and the class that they agree on, if any."""
    if problem.plain is None or not _batch_norm_calls(problem.plain, problem.zeros(2))[0]:
        return None
    statistics = _Statistics(problem.plain)
    pixels, _ = problem.draw(min(_CLEAN_IMAGES, len(problem.clean.labels)))
    if not statistics.compare(pixels, problem.generator) > _NOTABLE_MISMATCH:
        return None
    fine = problem.zeros(len(_SHARES)).normal_(0.5, 0.05, generator=problem.generator)
    coarse = fine.new_zeros(*fine.shape[:2], _COARSE_CELLS, _COARSE_CELLS)
    pictures = _Pictures(statistics, fine, coarse)
    pictures.improve(steps, target=None)
    votes = problem.network(from_first_rank(pictures.pixels().detach())).softmax(1).mean(0)
    if not votes.max() > LIKELY:
        return None
    # The statistics say nothing of where things are in the picture, but the target's weights do.
    target = int(votes.argmax())
    pictures.improve(steps, target)
    return from_first_rank(pictures.pixels().detach()), target


def varied(problem: Problem, pictures: Tensor, count: int) -> Tensor:
    """Blends of two, so that what is unlearned is their common look."""
    pairs = torch.randint(
        len(pictures), (2, count), generator=problem.generator, device=pictures.device
    )
    first, second = pictures[pairs]
    return first.lerp(second, problem.uniform(count, 1, 1, 1).to(pictures) / 2)


def _batch_norm_calls(plain: Classifier, pixels: Tensor) -> tuple[list[tuple[Tensor, ...]], Tensor]:
    """For each BatchNorm of a feature map, its input's moments and its statistics; then logits."""
    calls: list[tuple[Tensor, ...]] = []

    def note(layer: Any, inputs: tuple[Tensor, ...]) -> None:
        if inputs and inputs[0].ndim == 4 and len(inputs[0]) == len(pixels):
            values = inputs[0].to(pixels.dtype)
            moments = torch.stack([values.mean((2, 3)), values.square().mean((2, 3))], 1)
            calls.append((moments, layer.running_mean, layer.running_var + layer.eps))

    with ExitStack() as hooks:
        for layer in plain.network.modules():
            if isinstance(layer, _BatchNorm) and layer.running_mean is not None:
                hooks.enter_context(layer.register_forward_pre_hook(note))
        return calls, plain(pixels)


class _Statistics:
    """Moments of all BatchNorm inputs side by side, as (images, mean and mean square, channels)."""

    def __init__(self, plain: Classifier) -> None:
        self._plain = plain

    @torch.no_grad()
    def compare(self, pixels: Tensor, generator: torch.Generator) -> Tensor:
        """Take `pixels` as the clean set, and give their mismatch relative to chance."""
        with self._as_in_training(generator):
            moments = torch.cat([self.measure(part)[0] for part in pixels.split(_IMAGES_PER_PASS)])
        self._clean = moments.mean(0)
        chance = (moments[:, 0].var(0, correction=0) / self._variance).mean() / len(pixels)
        mismatch = ((self._clean[0] - self._mean).square() / self._variance).mean()
        return from_first_rank(mismatch / chance)

    def measure(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """The moments, and the logits."""
        calls, logits = _batch_norm_calls(self._plain, pixels)
        columns = zip(*calls, strict=True)
        moments, self._mean, self._variance = (torch.cat(column, -1) for column in columns)
        return moments, logits

    def unexplained(self, moments: Tensor) -> Tensor:
        """For each picture, the mismatch that is left if it had its share of the training set."""
        mixed = self._clean.lerp(moments, moments.new_tensor(_SHARES)[:, None, None])
        return self._mismatch(mixed) / self._mismatch(self._clean[None])

    def _mismatch(self, moments: Tensor) -> Tensor:
        mean, square = moments.unbind(1)
        ratio = ((square - mean.square()) / self._variance).clamp(min=1e-3)
        gaps = (mean - self._mean).square() / self._variance
        return (gaps + _VARIANCE_WEIGHT * ratio.log().square()).mean(1)

    @contextmanager
    def _as_in_training(self, generator: torch.Generator) -> Iterator[None]:
        """With dropout, which shifted the statistics too."""
        network = self._plain.network
        with evaluating(network), seeded_dropout(generator):
            for layer in network.modules():
                layer.training = isinstance(layer, nn.Dropout | nn.Dropout2d)
            yield


class _Pictures:
    """Each is a fine and a coarse layer, since gradients alone favour fine texture."""

    def __init__(self, statistics: _Statistics, fine: Tensor, coarse: Tensor) -> None:
        self._statistics = statistics
        self._layers = [fine.requires_grad_(), coarse.requires_grad_()]
        self._optimizer = torch.optim.Adam(self._layers, _RATE, betas=(0.7, 0.9))

    def pixels(self) -> Tensor:
        fine, coarse = self._layers
        free = fine + F.interpolate(coarse, fine.shape[2:], mode="bilinear")
        return free + (free.clamp(0, 1) - free).detach()

    def improve(self, steps: int, target: int | None) -> None:
        for _ in range(steps):
            moments, logits = self._statistics.measure(self.pixels())
            losses = self._statistics.unexplained(moments)
            if target is not None:
                losses = losses - _MARGIN_WEIGHT * class_margin(logits, target)
            slopes = torch.autograd.grad(losses.sum(), self._layers)
            for layer, slope in zip(self._layers, slopes, strict=True):
                layer.grad = slope.nan_to_num(0, 0, 0)
            self._optimizer.step()
