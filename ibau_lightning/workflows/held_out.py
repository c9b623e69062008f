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
    """Also scores outside a Trainer, and scores no weights twice.

    Args:
        triggered: Images that already carry the trigger, and the attacker's target.
    """

    def __init__(
        self, images: Pool, attacks: Sequence[Attack], triggered: tuple[Images, Any] | None = None
    ) -> None:
        super().__init__(images, list(attacks))
        self.images, self._triggered = images, triggered
        self._by_weights: dict[str, Scored] = {}
        self._correct: list[Tensor] = []

    def of(self, module: ClassifierModule) -> Scored:
        """The scores of `module` as it stands, on its device."""
        weights = tensors_sha256(module.model)
        if weights not in self._by_weights:
            with widened(module.model):
                self._by_weights[weights] = self._score(module)
        return self._by_weights[weights]

    def history_of(self, kept: Tensor) -> list[dict[str, float]]:
        """`history`, with the accuracy counted on the `kept` images only."""
        pairs = zip(self.history, self._correct, strict=True)
        return [row | {"acc": round(float(right[kept].double().mean()), 6)} for row, right in pairs]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"correct": self._correct}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._correct = state_dict.get("correct", [])

    @property
    def state_key(self) -> str:
        return "BackdoorMetrics"  # Where the checkpoints of `clean` keep the history.

    def _measure(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, float]:
        assert isinstance(pl_module, ClassifierModule)
        scored = self.of(pl_module)
        self._correct.append(scored.correct)
        return scored.scores

    def _score(self, module: ClassifierModule) -> Scored:
        predictions: list[Tensor] = []
        scores = measure(module, self.images, self._attacks, collected=predictions)
        if self._triggered:
            images, target = self._triggered
            attacked = measure(module, images, [Attack(_AlreadyTriggered(), target)])
            scores = attacked | {"acc": scores["acc"]}
        return Scored(scores, torch.cat(predictions).cpu() == self.images.labels)


class _AlreadyTriggered(Trigger):
    def __call__(self, images: Tensor) -> Tensor:
        return images
