"""Scores a network on the held-out images, once for each state of its weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from lightning import LightningModule, Trainer
from torch import Tensor

from ibau_lightning.attacks import Attack, Trigger
from ibau_lightning.callbacks.scores import BackdoorMetrics, measure
from ibau_lightning.data.images import Images
from ibau_lightning.data.pool import Pool
from ibau_lightning.modules.base import ClassifierModule
from ibau_lightning.tuned.precision import widened
from ibau_lightning.weights.loading import tensors_sha256


class Scored(NamedTuple):
    """`scores` as in `report.json`, and whether each image is labelled correctly."""

    scores: dict[str, float]
    correct: Tensor


class HeldOutScores(BackdoorMetrics):
    """Also scores outside a Trainer, and remembers its latest result.

    Args:
        triggered: Images that already carry the trigger, and the attacker's target.
    """

    def __init__(
        self, images: Pool, attacks: Sequence[Attack], triggered: tuple[Images, Any] | None = None
    ) -> None:
        super().__init__(images, list(attacks))
        self.images, self._triggered = images, triggered
        self._latest: tuple[str, Scored] | None = None

    def of(self, module: ClassifierModule) -> Scored:
        """The scores of `module` as it stands, on its device."""
        weights = tensors_sha256(module.model)
        if self._latest is None or self._latest[0] != weights:
            with widened(module.model):
                self._latest = weights, self._score(module)
        return self._latest[1]

    @property
    def state_key(self) -> str:
        return "BackdoorMetrics"  # Where the checkpoints of `clean` keep the history.

    def _measure(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, float]:
        assert isinstance(pl_module, ClassifierModule)
        return self.of(pl_module).scores

    def _score(self, module: ClassifierModule) -> Scored:
        answers: list[Tensor] = []
        scores = measure(module, self.images, self._attacks, answers=answers)
        if self._triggered:
            images, target = self._triggered
            attacked = measure(module, images, [Attack(_AlreadyTriggered(), target)])
            scores = attacked | {"acc": scores["acc"]}
        return Scored(scores, torch.cat(answers).cpu() == self.images.labels)


class _AlreadyTriggered(Trigger):
    def __call__(self, images: Tensor) -> Tensor:
        return images
