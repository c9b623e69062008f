"""Recovers, from BatchNorm's statistics, the look of an image that the network trained on often.

A trigger that replaces the whole image is no short cut, so no search for a small δ meets it. But
the running statistics are those of the poisoned set, and what the clean images leave unexplained
in them is that image's imprint.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ibau_lightning.minimax.problem import ANY_CLASS, Problem, represented
from ibau_lightning.models.classifier import Classifier, evaluating, seeded_dropout
from ibau_lightning.ranks import from_first_rank
from ibau_lightning.search.margins import aims_at, log_odds
from ibau_lightning.search.space import ImageSpace, InvertedTriggers
from ibau_lightning.search.variations import enlarged

_CLEAN_IMAGES = 256
_IMAGES_PER_PASS = 32
# Of the training set, for each image. Too small a guess only exaggerates the image.
_SHARES = (0.05, 0.1, 0.1, 0.2)
# As a multiple of what chance alone would give. Below it there is nothing to explain.
_NOTABLE_MISMATCH = 5.0
# Variances are noisier than means, and the margin only has to place what the statistics found.
_VARIANCE_WEIGHT = 0.05
_MARGIN_WEIGHT = 0.003
_RATE = 0.05
_COARSE_CELLS = 8


class Imprint(ImageSpace):
    """Triggers that replace the whole image. δ is an image recovered from BatchNorm's statistics.

    Those statistics describe the poisoned training set, so the part of them that clean images do
    not explain shows an image that was trained on often. Without BatchNorm, it finds nothing.
    """

    description = "an image recovered from BatchNorm's statistics"
    hides_image = True
    # A few fixed images are soon unlearned. Their main use is to name the class.
    portion = 0.4

    def act(self, pixels: Tensor, deltas: Tensor) -> Tensor:
        # A trace of the input, so that the look is unlearned and not these few images.
        return deltas.lerp(pixels, 0.1)

    def find(self, problem: Problem, steps: int) -> InvertedTriggers | None:
        # The statistics describe the original weights only.
        if problem.round_index or not problem.plain:
            return None
        if not _batch_norm_calls(problem.plain, problem.zeros(2))[0]:
            return None
        statistics = _Statistics(problem.plain)
        pixels, _ = problem.draw(min(problem.affordable(_CLEAN_IMAGES), len(problem.clean.labels)))
        if not statistics.compare(pixels, problem.generator) > _NOTABLE_MISMATCH:
            return None
        fine = problem.zeros(len(_SHARES)).normal_(0.5, 0.05, generator=problem.generator)
        images = _Reconstructions(statistics, fine)
        images.improve(steps, aim=None)
        with torch.no_grad():
            votes = problem.network(from_first_rank(images.pixels())).softmax(1).mean(0)
        # A class that the clean images lack is just as unexplained, unless it is one of very many.
        is_large = problem.num_classes * min(_SHARES) < 2
        if is_large and not represented(problem.clean.labels, problem.num_classes)[votes.argmax()]:
            return None
        # The statistics say nothing of where things are in the image, but the class does.
        targets = votes.argmax().repeat(len(fine))
        images.improve(steps, aims_at(targets, problem.num_classes))
        return InvertedTriggers(
            from_first_rank(images.pixels().detach()),
            targets,
            torch.full_like(targets, ANY_CLASS),
            votes[targets].nan_to_num(0),
        )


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
        return calls, replace(plain, images_per_pass=None, piece=None)(pixels)


class _Statistics:
    """Moments of all BatchNorm inputs side by side, as (images, mean and mean square, channels)."""

    def __init__(self, plain: Classifier) -> None:
        self._plain = plain

    @torch.no_grad()
    def compare(self, pixels: Tensor, generator: torch.Generator) -> Tensor:
        """Take `pixels` as the clean set, and give their mismatch relative to chance."""
        parts = pixels.split(min(_IMAGES_PER_PASS, self._plain.images_per_pass or len(pixels)))
        with self._as_in_training(generator):
            moments = torch.cat([self.measure(part)[0] for part in parts])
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
        """For each image, the mismatch that is left if it had its share of the training set."""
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


class _Reconstructions:
    """Each is a fine and a coarse layer, since gradients alone favour fine texture."""

    def __init__(self, statistics: _Statistics, fine: Tensor) -> None:
        self._statistics = statistics
        coarse = fine.new_zeros(*fine.shape[:2], _COARSE_CELLS, _COARSE_CELLS)
        self._layers = [fine.requires_grad_(), coarse.requires_grad_()]
        self._optimizer = torch.optim.Adam(self._layers, _RATE, betas=(0.7, 0.9))

    def pixels(self) -> Tensor:
        fine, coarse = self._layers
        free = fine + enlarged(coarse, fine)
        return free + (free.clamp(0, 1) - free).detach()

    def improve(self, steps: int, aim: Tensor | None) -> None:
        for _ in range(steps):
            moments, logits = self._statistics.measure(self.pixels())
            losses = self._statistics.unexplained(moments)
            if aim is not None:
                losses = losses - _MARGIN_WEIGHT * log_odds(logits, aim)
            gradients = torch.autograd.grad(losses.sum(), self._layers)
            for layer, gradient in zip(self._layers, gradients, strict=True):
                layer.grad = gradient.nan_to_num(0, 0, 0)
            self._optimizer.step()
