"""Tracks ACC, ASR and RA."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ibau_lightning.attacks import Attack
from ibau_lightning.attacks.presets import as_attacks
from ibau_lightning.callbacks.mailbox import Mailbox
from ibau_lightning.data.batches import check_labels, pixel_batches
from ibau_lightning.data.images import DatasetImages, Images
from ibau_lightning.errors import InputError
from ibau_lightning.models.classifier import Classifier, evaluating
from ibau_lightning.modules.base import (
    ClassifierModule,
    attack_note_of,
    confirm_weights,
    eager_classifier_of,
)
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.modules.defence import DefenceModule
from ibau_lightning.ranks import follow
from ibau_lightning.scoring import score
from ibau_lightning.training.attack_record import warn_of_other_attacks
from ibau_lightning.training.logs import log_values
from ibau_lightning.tuned.tuning import tune

_BATCH_SIZE = 50
_IN_PROGRESS_BAR = ("acc", "asr", "ra")


class BackdoorMetrics(Callback):
    """Measures accuracy and attack success on the scoring images, in full precision.

    It logs `acc`, `asr`, `asr_paper` and `ra` as fractions: before the first step, after each round
    or epoch, and in `validate` and `test`. It warns if the attack is not the one that the model was
    trained with, or if its ASR is under 20% before a defence.

    Args:
        dataset: The scoring images; by default the `PoisonedDataModule`'s.
        attack: The attack to measure; by default the `PoisonedDataModule`'s.

    Raises:
        InputError: When a run starts with neither `dataset` nor a `PoisonedDataModule`.

    Example:
        >>> scores = BackdoorMetrics()
        >>> lightning.Trainer(callbacks=[scores]).fit(IBAUModule(model), data)
        >>> before, after = scores.history[0]["asr"], scores.history[-1]["asr"]
    """

    def __init__(
        self, dataset: Dataset | None = None, attack: Attack | list[Attack] | str | None = None
    ) -> None:
        dataset = dataset.dataset if isinstance(dataset, DataLoader) else dataset
        self._images = (
            dataset if dataset is None or isinstance(dataset, Images) else DatasetImages(dataset)
        )
        self._attacks = as_attacks(attack)
        self._history: list[dict[str, float]] = []
        self._mailbox = Mailbox()

    @property
    def history(self) -> list[dict[str, float]]:
        """Every measurement of the last fit, each as a dict of the scores and their `step`."""
        self._history = self._mailbox.collect() or self._history
        return self._history

    @history.setter
    def history(self, rows: list[dict[str, float]]) -> None:
        self._history = rows

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        follow(trainer)
        if self._images is None and poisoned_data(trainer) is None and stage != "predict":
            raise InputError(
                "BackdoorMetrics has no scoring images: give it dataset and attack, "
                "or use a PoisonedDataModule."
            )
        if stage == "fit":
            self.history = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.history:  # Resumed.
            return
        self._check_attacks(trainer, pl_module)
        scores = self._record(trainer, pl_module)
        if getattr(pl_module, "trains_on_clean_data", False) and scores.get("asr", 1) < 0.2:
            warnings.warn(
                f"ASR is only {scores['asr']:.1%} before the defence, so a low ASR after it proves "
                "nothing: check that this is the trigger and target that the model learned.",
                stacklevel=2,
            )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, DefenceModule):
            confirm_weights(pl_module)
        self._record(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            self._mailbox.send(self.history)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate":
            self.on_test_epoch_end(trainer, pl_module)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._check_attacks(trainer, pl_module)
        pl_module.log_dict(self._measure(trainer, pl_module), sync_dist=True)

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    def _record(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, float]:
        scores = self._measure(trainer, pl_module)
        self.history.append({"step": trainer.global_step, **scores})
        log_values(trainer, scores, this_step=True)
        for name, value in scores.items():
            pl_module.log(
                name, value, prog_bar=name in _IN_PROGRESS_BAR, logger=False, sync_dist=True
            )
        return scores

    def _measure(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, float]:
        return measure(pl_module, *self._scored(trainer), trainer.global_rank, trainer.world_size)

    def _check_attacks(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, ClassifierModule) and (note := attack_note_of(pl_module)):
            images, attacks = self._scored(trainer)
            warn_of_other_attacks(note, attacks, images.load(torch.arange(1)).shape[1:])

    def _scored(self, trainer: Trainer) -> tuple[Images, Sequence[Attack]]:
        data = poisoned_data(trainer)
        images = self._images or (data and data.scoring_set)
        assert images
        return images, self._attacks or (data.attacks if data else [])


def poisoned_data(trainer: Trainer) -> PoisonedDataModule | None:
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, PoisonedDataModule) else None


def measure(
    module: LightningModule,
    images: Images,
    attacks: Sequence[Attack],
    rank: int = 0,
    ranks: int = 1,
    collected: list[Tensor] | None = None,
) -> dict[str, float]:
    """Ranks take whole batches in turn, so that no image is padded in or counted twice."""
    plain = Classifier(module)
    if isinstance(module, ClassifierModule):
        plain = eager_classifier_of(module)
    device, dtype = next((p.device, p.dtype) for p in module.parameters())

    def share() -> Iterator[tuple[Tensor, Tensor]]:
        for indices in torch.arange(len(images)).split(_BATCH_SIZE)[rank::ranks]:
            yield images.load(indices), images.labels[indices]

    with evaluating(module), torch.autocast(device.type, enabled=False):
        probe = next(pixel_batches(images.batches(8), plain.normalisation))[0].to(device, dtype)
        num_classes = plain.count_classes(probe)
        check_labels(images.labels, num_classes)
        for attack in attacks:
            attack.check(num_classes)
        batches = ((x.to(dtype), y) for x, y in pixel_batches(share(), plain.normalisation))
        network = tune(plain, probe, exact=True, quiet=True)
        return score(network, batches, attacks, num_classes, device, collected)
