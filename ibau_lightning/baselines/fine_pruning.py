"""Fine-pruning (Liu et al., 2018)."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ibau_lightning.baselines.finetune import FineTuning
from ibau_lightning.data.pool import Pool
from ibau_lightning.errors import InputError, require_fraction
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.models.features import channel_reader, inputs_of
from ibau_lightning.modules.base import eager_classifier_of
from ibau_lightning.ranks import from_first_rank
from ibau_lightning.training import guard

_PRUNING_SHARE = 0.2
_PRUNING_STEPS = 20


class FinePruning(FineTuning):
    """Fine-pruning (Liu et al., 2018).

    It prunes the last convolution's least active channels, and then fine-tunes, by default for 20
    rounds. A channel is pruned by zeroing the weights that read it, so the network keeps its shape.
    A fifth of the clean images guides the pruning, and the rest are for fine-tuning.

    Args:
        model: The suspect network, which returns logits.
        accuracy_drop: Pruning stops before accuracy has fallen by more than this fraction.
        **options: The arguments that all baselines share, such as `rounds` and `optimizer`.

    Raises:
        InputError: If an argument is out of range. In `fit`, if there is only one image.
    """

    _usual_rounds = 20

    def __init__(self, model: nn.Module, *, accuracy_drop: float = 0.2, **options: Any) -> None:
        require_fraction(accuracy_drop=accuracy_drop)
        super().__init__(model, **options)
        self._accuracy_drop = accuracy_drop

    def on_fit_start(self) -> None:
        super().on_fit_start()
        if len(self._fit.images) < 2:
            raise InputError("Fine-pruning splits the clean images in two: give more than one.")
        self._reader_name, self._channels = channel_reader(
            eager_classifier_of(self), self._fit.probe()
        )

    @property
    def _reader(self) -> nn.Linear:
        return eager_classifier_of(self).network.get_submodule(self._reader_name)  # type: ignore[return-value]

    def _begin_round(self, problem: Problem) -> None:
        if self._progress.step:
            return
        images, _ = self._split()
        least = guard.correct(problem.network, images).float().mean() - self._accuracy_drop
        order, pruned = self._activity(images).argsort(), 0
        stride = max(1, self._channels // _PRUNING_STEPS)
        while pruned + stride < self._channels:
            before = self._reader.weight.detach().clone()
            self._prune(order[: pruned + stride])
            if guard.correct(problem.network, images).float().mean() < least:
                self._reader.weight.detach().copy_(before)
                break
            pruned += stride
        self._progress.method = {"pruned": order[:pruned]}

    def _update(self, problem: Problem) -> Tensor:
        loss = super()._update(replace(problem, clean=self._split()[1]))
        self._prune(self._progress.method["pruned"])
        return loss

    def _split(self) -> tuple[Pool, Pool]:
        return self._fit.images.split(max(1, round(_PRUNING_SHARE * len(self._fit.images))))

    @torch.no_grad()
    def _activity(self, images: Pool) -> Tensor:
        sums = [
            inputs_of(self._reader, self._fit.classifier, pixels)
            .reshape(-1, self._channels, self._reader.in_features // self._channels)
            .sum((0, 2))
            for pixels, _ in images.batches()
        ]
        return from_first_rank(torch.stack(sums).sum(0))

    def _prune(self, channels: Tensor) -> None:
        self._reader.weight.detach().unflatten(1, (self._channels, -1))[:, channels] = 0
