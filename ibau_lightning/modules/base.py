"""What every module shares: a network behind its normalisation, evaluation, and checkpoints."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau
from torch.utils.data import DistributedSampler

from ibau_lightning.data.batches import (
    NoBatches,
    in_pixel_range,
    split_pair,
    to_float,
    to_pixels,
    unpack,
)
from ibau_lightning.errors import InputError, require_format
from ibau_lightning.metrics import CleanAccuracy
from ibau_lightning.models.classifier import Classifier, Normalisation, uncompiled
from ibau_lightning.models.weights import load_weights
from ibau_lightning.modules.support import check_strategy

CHECKPOINT_FORMAT = 1
_FORMAT_KEY = "ibau_format_version"

OptimizerFactory = Callable[[Iterable], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]


class ClassifierModule(LightningModule):
    """A LightningModule around `model`, which takes pixels in [0, 1].

    No hyper-parameters are saved: networks and optimizers among them would stop the checkpoint
    from loading under `weights_only=True`.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        weights: str | Path | None,
        mean: Sequence[float] | None,
        std: Sequence[float] | None,
        optimizer: OptimizerFactory,
        scheduler: SchedulerFactory | None,
        default_epochs: int,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise InputError(
                f"model is a {type(model).__name__}: give an nn.Module, and its file as weights."
            )
        self.model = model if weights is None else load_weights(model, weights)
        self._normalisation = Normalisation.of(mean, std)
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._default_epochs = default_epochs
        self._accuracy = CleanAccuracy()

    @LightningModule.trainer.setter  # type: ignore[attr-defined,misc]
    def trainer(self, trainer: Trainer | None) -> None:
        # The only point before Lightning would warn and settle for 1000 epochs.
        fitting = trainer is not None and trainer.state.fn == TrainerFn.FITTING
        if trainer and fitting and trainer.max_epochs is None and trainer.max_steps == -1:
            trainer.fit_loop.max_epochs = self._default_epochs
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]

    def forward(self, pixels: Tensor) -> Tensor:
        return classifier_of(self)(pixels)

    def setup(self, stage: str) -> None:
        check_strategy(self.trainer)

    def val_dataloader(self) -> Any:
        """None unless the user gives one. Without this, Lightning would warn of its absence."""
        return NoBatches()

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate("val_acc", batch, batch_idx, self.trainer.val_dataloaders)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate("test_acc", batch, batch_idx, self.trainer.test_dataloaders)

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The logits of a batch, with or without labels."""
        if isinstance(batch, tuple | list):
            batch = batch[0]
        images = batch if isinstance(batch, Tensor) else split_pair(batch)[0]
        return self(self._pixels(to_float(images)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_FORMAT_KEY] = CHECKPOINT_FORMAT

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _FORMAT_KEY not in checkpoint:
            raise InputError("ckpt_path is not one of our checkpoints: give the file as weights.")
        require_format(checkpoint[_FORMAT_KEY], CHECKPOINT_FORMAT, "The checkpoint")

    def _trainable(self) -> list[nn.Parameter]:
        parameters = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        if not parameters:
            raise InputError("Every parameter is frozen: call model.requires_grad_(True).")
        return parameters

    def _scheduled(self, optimizer: Optimizer, total_steps: int, hold: float) -> Any:
        scheduler = self._scheduler(optimizer, total_steps, hold)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def _scheduler(self, optimizer: Optimizer, total_steps: int, hold: float) -> LRScheduler:
        """By default the rate warms up, holds for a share of the steps, and falls to zero."""
        warm_up = min(20, max(1, total_steps // 18))

        def share(step: int) -> float:
            return max(0, min((step + 1) / warm_up, 1, (1 - step / total_steps) / (1 - hold)))

        make = self._make_scheduler
        scheduler = make(optimizer) if make else LambdaLR(optimizer, share)
        if isinstance(scheduler, ReduceLROnPlateau):
            raise InputError("ReduceLROnPlateau needs a metric: use a scheduler that counts steps.")
        return scheduler

    def _pixels(self, images: Tensor) -> Tensor:
        normalised_by = None if in_pixel_range(images) else self._normalisation
        return to_pixels(images, normalised_by).to(self.dtype)

    def _evaluate(self, name: str, batch: Any, batch_idx: int, loader: Any) -> None:
        images, labels = unpack(batch)
        real = _unpadded_length(loader, batch_idx, len(labels))
        self._accuracy.update(self(self._pixels(images))[:real], labels[:real])
        self.log(name, self._accuracy, prog_bar=True, batch_size=len(labels))


def classifier_of(module: ClassifierModule) -> Classifier:
    """The module's network as a function of pixels."""
    return Classifier(module.model, module._normalisation)


def eager_classifier_of(module: ClassifierModule) -> Classifier:
    """The same outside `torch.compile`, which cannot be traced or differentiated twice."""
    return Classifier(uncompiled(module.model), module._normalisation)


def _unpadded_length(loader: Any, batch_idx: int, length: int) -> int:
    """How much of this batch is real: DDP's sampler repeats images to even out the ranks."""
    loader = loader[0] if isinstance(loader, list) and len(loader) == 1 else loader
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or not loader.batch_size:
        return length
    share = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    return max(0, min(length, share - batch_idx * loader.batch_size))
