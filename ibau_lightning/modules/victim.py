"""Trains a classifier, poisoned or not."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.batchnorm import _BatchNorm
from torch.optim import Optimizer

from ibau_lightning.data.batches import check_labels, in_pixel_range, unpack
from ibau_lightning.data.images import Images
from ibau_lightning.errors import InputError
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.modules.base import (
    ClassifierModule,
    OptimizerFactory,
    SchedulerFactory,
    classifier_of,
)
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.optim.muon import ConvMuon
from ibau_lightning.ranks import average_batch_norm, in_lockstep
from ibau_lightning.training.attack_record import record_attacks
from ibau_lightning.training.logs import log_values
from ibau_lightning.tuned.tuning import tune_for_training

_QUICK_EPOCHS = 4


class VictimModule(ClassifierModule):
    """Trains a classifier by ordinary supervised learning. On poisoned data, it learns a backdoor.

    With no limit on the Trainer, it runs for 4 epochs. It trains `model` in place.

    Args:
        model: A network that returns logits.
        weights: A file to start from, read by `load_weights`.
        mean: The mean of each channel, if the network takes normalised images.
        std: The standard deviation of each channel, which goes with `mean`.
        optimizer: Makes the optimizer from the parameters.
        scheduler: Makes the scheduler, which steps with the optimizer. By default the rate warms
            up and then falls linearly to zero.
        fixed_statistics: Keep BatchNorm's statistics as they are, as is usual when a pretrained
            network is fine-tuned in small batches.
        tuned: Run the network in the fastest way that gives the same logits.

    Raises:
        InputError: If `model` is not a network, or `weights` does not fit it. In `fit`, if a label
            is out of range or every parameter is frozen.

    Example:
        >>> victim = VictimModule(SmallVGG(in_channels=1, image_size=16))
        >>> lightning.Trainer().fit(victim, PoisonedDataModule("digits", attack="badnets"))
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        weights: str | Path | None = None,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        optimizer: OptimizerFactory = ConvMuon,
        scheduler: SchedulerFactory | None = None,
        fixed_statistics: bool = False,
        tuned: bool = True,
    ) -> None:
        super().__init__(
            model,
            weights=weights,
            mean=mean,
            std=std,
            optimizer=optimizer,
            scheduler=scheduler,
            default_epochs=_QUICK_EPOCHS,
        )
        self._fixed_statistics, self._tuned = fixed_statistics, tuned
        self._classifier: Classifier | None = None
        self._loader_normalises = False

    def configure_optimizers(self) -> Any:
        optimizer = self._make_optimizer(self._trainable())
        return self._scheduled(optimizer, self._planned_steps(), hold=0)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, PoisonedDataModule):
            shape = data.scoring_set[0][0].shape
            self._attack_note = record_attacks(data.attacks, shape, self._attack_note)
        else:  # The images may hold any attack.
            self._attack_note = None
        self.model.train()
        for layer in self.model.modules():
            if self._fixed_statistics and isinstance(layer, _BatchNorm):
                layer.eval()
        self._classifier = None

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # Here and not in the step, where DDP would take the probe for the training pass.
        if self._classifier is not None:
            return
        images, labels = unpack(batch)
        pixels, plain = self._pixels(images)[:8], classifier_of(self)
        dataset = getattr(self.trainer.train_dataloader, "dataset", None)
        check_labels(
            dataset.labels if isinstance(dataset, Images) else labels, plain.count_classes(pixels)
        )
        self._loader_normalises = not in_pixel_range(images)
        tunable = self._tuned and self.trainer.precision == "32-true"
        with in_lockstep(self.device):
            self._classifier = tune_for_training(plain, pixels) if tunable else plain

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        assert self._classifier is not None
        pixels, labels = unpack(batch)
        if self._loader_normalises and self._normalisation:
            pixels = self._normalisation.undo(pixels)
        loss = F.cross_entropy(self._classifier(pixels.to(self.dtype)), labels)
        self.log("train_loss", loss, prog_bar=True, logger=False)
        log_values(self.trainer, {"train_loss": loss})
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        average_batch_norm(self.model)

    def on_fit_end(self) -> None:
        self._classifier = None
        self.model.eval()

    def _planned_steps(self) -> int:
        steps = self.trainer.estimated_stepping_batches
        if self._make_scheduler is None and not 0 <= steps < float("inf"):
            raise InputError("The default scheduler needs to know the end: set max_steps.")
        return max(1, int(min(steps, 2**62)))
