"""Scores a network on the held-out images, once for each state of its weights."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from ibau_lightning.attacks import Attack, Trigger
from ibau_lightning.callbacks.scores import measure
from ibau_lightning.data.images import Images
from ibau_lightning.data.pool import Pool
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.modules.base import ClassifierModule, eager_classifier_of
from ibau_lightning.scoring import score
from ibau_lightning.tuned.precision import widened
from ibau_lightning.tuned.tuning import tune
from ibau_lightning.weights.loading import tensors_sha256

_BATCH_SIZE = 50


class Scored(NamedTuple):
    """`scores` as in `report.json`, and whether each image is labelled correctly."""

    scores: dict[str, float]
    correct: Tensor


class HeldOutScores(Callback):
    """As a callback, it logs the scores before the first step and after each round.

    Args:
        triggered: Images that already carry the trigger, and the attacker's target.
    """

    def __init__(
        self, images: Pool, attacks: Sequence[Attack], triggered: tuple[Images, Any] | None = None
    ) -> None:
        self.images, self._attacks, self._triggered = images, attacks, triggered
        self._latest: tuple[str, Scored] | None = None
        self.history: list[dict[str, float]] = []

    def of(self, module: ClassifierModule) -> Scored:
        """The scores of `module` as it stands, on its device."""
        weights = tensors_sha256(module.model)
        if self._latest is None or self._latest[0] != weights:
            with widened(module.model), evaluating(module):
                self._latest = weights, self._score(module)
        return self._latest[1]

    @property
    def state_key(self) -> str:
        return "BackdoorMetrics"  # Where the checkpoints of `clean` keep the history.

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.history:  # Resumed.
            return
        self.on_train_epoch_end(trainer, pl_module)
        if (asr := self.history[0].get("asr", 1)) < 0.2:
            warnings.warn(
                f"ASR is only {asr:.1%} before the defence, so a low ASR after it proves nothing: "
                "check that this is the trigger and target that the model learned.",
                stacklevel=2,
            )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, ClassifierModule)
        scores = self.of(pl_module).scores
        self.history.append({"step": trainer.global_step, **scores})
        for logger in trainer.loggers:
            logger.log_metrics(scores, step=trainer.global_step)
        for name in scores.keys() & {"acc", "asr", "ra"}:
            pl_module.log(name, scores[name], prog_bar=True, logger=False)

    def _score(self, module: ClassifierModule) -> Scored:
        first, plain = next(module.parameters()), eager_classifier_of(module)
        probe = self.images.pixels(slice(8)).to(first)
        num_classes = plain.count_classes(probe)
        network = tune(plain, probe, exact=True, quiet=True)
        for attack in self._attacks:
            attack.check(num_classes)
        predictions: list[Tensor] = []
        known: list[Tensor] = []

        def batches() -> Iterator[tuple[Tensor, Tensor]]:
            for pixels, labels in self.images.batches(_BATCH_SIZE):
                clean = pixels.to(first)
                known[:] = clean, network(clean)
                predictions.append(known[1].argmax(1).cpu())
                yield pixels.to(first.dtype), labels

        def remembering(pixels: Tensor) -> Tensor:
            return known[1] if torch.equal(pixels, known[0]) else network(pixels)

        scores = score(remembering, batches(), self._attacks, num_classes, first.device)
        if self._triggered:
            images, target = self._triggered
            attacked = measure(module, images, [Attack(_AlreadyTriggered(), target)])
            scores = attacked | {"acc": scores["acc"]}
        return Scored(scores, torch.cat(predictions) == self.images.labels)


class _AlreadyTriggered(Trigger):
    def __call__(self, images: Tensor) -> Tensor:
        return images
