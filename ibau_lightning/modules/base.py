"""What every module shares: a network behind its normalisation, evaluation, and checkpoints."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import CombinedLoader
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
from ibau_lightning.errors import InputError, require_format, require_positive
from ibau_lightning.metrics import CleanAccuracy
from ibau_lightning.models.classifier import Classifier, Normalisation, uncompiled
from ibau_lightning.models.gradient_flow import require_float_weights
from ibau_lightning.models.modes import set_eval_mode, unmerge
from ibau_lightning.ranks import follow
from ibau_lightning.training.progress import CHECKPOINT_FORMAT, FORMAT_KEY, SETTINGS_KEY
from ibau_lightning.training.resuming import follow_new_schedule, require_same
from ibau_lightning.training.support import GradientsOn, check_strategy
from ibau_lightning.training.sync_batch_norm import protect_batch_norm
from ibau_lightning.tuned.precision import thaw
from ibau_lightning.weights.loading import load_weights

OptimizerFactory = Callable[[Iterable], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]


class ClassifierModule(LightningModule):
    """A LightningModule around `model`, which takes pixels in [0, 1].

    No hyper-parameters are saved: networks and optimizers among them would stop the checkpoint
    from loading under `weights_only=True`.
    """

    trains_on_clean_data = False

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
        require_float_weights(model)
        self.model = model if weights is None else load_weights(model, weights)
        self._normalisation = Normalisation.of(mean, std)
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._default_epochs = default_epochs
        self._chose_epochs = False  # Whether the Trainer's limit is ours, and not the user's.
        self._accuracies = nn.ModuleList()
        self._resumed_from: dict[str, Any] | None = None
        self._optimizer_name = ""
        self._images_per_pass: int | None = None

    @LightningModule.trainer.setter  # type: ignore[attr-defined,misc]
    def trainer(self, trainer: Trainer | None) -> None:
        # The only point before Lightning would warn and settle for 1000 epochs.
        fitting = trainer is not None and trainer.state.fn == TrainerFn.FITTING
        if trainer and fitting and trainer.max_epochs is None and trainer.max_steps == -1:
            trainer.fit_loop.max_epochs, self._chose_epochs = self._default_epochs, True
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]

    def forward(self, pixels: Tensor) -> Tensor:
        return classifier_of(self)(pixels)

    def train(self, mode: bool = True) -> Self:
        """As in PyTorch, except that a switch to eval mode never changes a weight."""
        self.training = mode
        for child in self.children():
            child.train() if mode else set_eval_mode(child)
        return self

    def configure_callbacks(self) -> Sequence[Callback]:
        usable = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        lifted = any(isinstance(each, GradientsOn) for each in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if usable or lifted else [GradientsOn()]

    def setup(self, stage: str) -> None:
        follow(self.trainer)
        check_strategy(self.trainer)
        self._accuracies = nn.ModuleList()
        if stage == "fit":
            thaw(self.model)
            unmerge(self.model)
            # A defence keeps BatchNorm's statistics fixed, or averages them itself.
            protect_batch_norm(self.trainer, synchronise=not self.trains_on_clean_data)

    def val_dataloader(self) -> Any:
        """None unless the user gives one. Without this, Lightning would warn of its absence."""
        return NoBatches()

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("val_acc", batch, batch_idx, self.trainer.val_dataloaders, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("test_acc", batch, batch_idx, self.trainer.test_dataloaders, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """The logits of a batch, with or without labels."""
        if isinstance(batch, tuple | list):
            batch = batch[0]
        images = batch if isinstance(batch, Tensor) else split_pair(batch)[0]
        return self(self._pixels(to_float(images)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT_KEY] = CHECKPOINT_FORMAT
        checkpoint[SETTINGS_KEY] = self._fixed_settings()
        if self._optimizer_name:
            checkpoint[SETTINGS_KEY]["optimizer"] = self._optimizer_name

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if FORMAT_KEY not in checkpoint:
            raise InputError("ckpt_path is not one of our checkpoints: give the file as weights.")
        require_format(checkpoint[FORMAT_KEY], CHECKPOINT_FORMAT, "The checkpoint")
        if self._is_fitting:
            require_same(checkpoint.get(SETTINGS_KEY, {}), self._fixed_settings())
            self._resumed_from = checkpoint

    @property
    def _is_fitting(self) -> bool:
        return self._trainer is not None and self.trainer.state.fn == TrainerFn.FITTING

    def _fixed_settings(self) -> dict[str, Any]:
        """What a resumed run may not change, as plain values."""
        used = self._normalisation
        return {
            "mean": used and list(used.mean),
            "std": used and list(used.std),
            "bgr": bool(used and used.bgr),
        }

    def _trainable(self) -> list[nn.Parameter]:
        parameters = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        if not parameters:
            raise InputError("Every parameter is frozen: call model.requires_grad_(True).")
        return parameters

    def _scheduled(self, optimizer: Optimizer, total_steps: int, hold: float) -> Any:
        scheduler = self._scheduler(optimizer, total_steps, hold)
        self._optimizer_name = type(optimizer).__name__
        checkpoint, self._resumed_from = self._resumed_from, None
        if checkpoint is not None:  # Lightning restores the optimizer from it next.
            require_same(checkpoint.get(SETTINGS_KEY, {}), {"optimizer": self._optimizer_name})
            follow_new_schedule(checkpoint, optimizer, scheduler)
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

    def _evaluate(self, name: str, batch: Any, batch_idx: int, loaders: Any, index: int) -> None:
        images, labels = unpack(batch)
        real = _unpadded_length(CombinedLoader(loaders).flattened[index], batch_idx, len(labels))
        with torch.inference_mode(False):
            while len(self._accuracies) <= index:
                self._accuracies.append(CleanAccuracy().to(self.device))
        accuracy: Any = self._accuracies[index]
        accuracy.update(self(self._pixels(images))[:real], labels[:real])
        attribute = f"_accuracies.{index}"
        self.log(name, accuracy, prog_bar=True, batch_size=len(labels), metric_attribute=attribute)


def set_normalisation(module: ClassifierModule, normalisation: Normalisation | None) -> None:
    """For what `mean` and `std` alone cannot say, such as BGR."""
    module._normalisation = normalisation


def set_images_per_pass(module: ClassifierModule, count: int | None) -> None:
    """Bounds the memory of the module's passes; None chooses from the device."""
    require_positive(images_per_pass=1 if count is None else count)
    module._images_per_pass = count


def classifier_of(module: ClassifierModule) -> Classifier:
    """The module's network as a function of pixels."""
    return Classifier(module.model, module._normalisation, images_per_pass=module._images_per_pass)


def eager_classifier_of(module: ClassifierModule) -> Classifier:
    """The same outside `torch.compile`, which cannot be traced or differentiated twice."""
    return replace(classifier_of(module), network=uncompiled(module.model))


def _unpadded_length(loader: Any, batch_idx: int, length: int) -> int:
    """How much of this batch is real: DDP's sampler repeats images to even out the ranks."""
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or not loader.batch_size:
        return length
    share = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    return max(0, min(length, share - batch_idx * loader.batch_size))
