"""What every module shares: a network behind its normalisation, evaluation, and checkpoints."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Self

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from ibau_lightning.data.batches import (
    NoBatches,
    in_pixel_range,
    split_pair,
    to_float,
    to_pixels,
    unpack,
)
from ibau_lightning.errors import InputError, require_positive
from ibau_lightning.metrics import CleanAccuracy
from ibau_lightning.models.classifier import Classifier, Normalisation, uncompiled
from ibau_lightning.models.gradient_flow import require_float_weights
from ibau_lightning.models.modes import set_eval_mode, unmerge
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.ranks import follow
from ibau_lightning.training.attack_record import ATTACKS_KEY, read_record
from ibau_lightning.training.describing import argument_names, describe, flattened
from ibau_lightning.training.logs import LogRows, log_settings, log_values
from ibau_lightning.training.progress import (
    ARGUMENTS_KEY,
    CHECKPOINT_FORMAT,
    FORMAT_KEY,
    SETTINGS_KEY,
)
from ibau_lightning.training.restoring import (
    describe_network,
    read_checkpoint,
    require_our_format,
    stored_arguments,
)
from ibau_lightning.training.resuming import follow_new_schedule, require_same
from ibau_lightning.training.schedules import warm_up_and_decay
from ibau_lightning.training.support import (
    GradientsOn,
    SigtermExitCode,
    check_strategy,
    unpadded_length,
)
from ibau_lightning.training.sync_batch_norm import protect_batch_norm
from ibau_lightning.training.watch import WeightWatch, warn_of_restored_weights
from ibau_lightning.tuned.precision import thaw
from ibau_lightning.weights.loading import load_weights

OptimizerFactory = Callable[[Iterable], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]


class ClassifierModule(LightningModule):
    """A LightningModule around `model`, which takes pixels in [0, 1].

    `hparams` holds the settings for the logs, as flat plain values. Checkpoints keep them under a
    key of ours, since Lightning would pass its own key to `__init__`, and import what that names.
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
        self._weights_file = weights
        self._attack_note = None if weights is None else read_record(weights)
        self._watch: WeightWatch | None = None

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: Any = None,
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Returns the module as the checkpoint holds it. Nothing that the file names is imported.

        Args:
            checkpoint_path: A checkpoint that a module of this class wrote.
            map_location: As for `torch.load`. By default the module is on the CPU.
            hparams_file: With one, this is Lightning's own method, which needs `model`.
            strict: As for `load_state_dict`.
            weights_only: False lets the file run code, so give it only for a file of your own.
            **arguments: Replace the stored arguments. `model` is needed unless it is built in.

        Raises:
            InputError: If the file is not such a checkpoint, or `model` is needed and not given.
        """
        if hparams_file is not None:
            options = checkpoint_path, map_location, hparams_file, strict, weights_only
            return super().load_from_checkpoint(*options, **arguments)
        checkpoint = read_checkpoint(checkpoint_path, map_location, weights_only is not False)
        module = cls(**stored_arguments(cls, checkpoint, arguments) | arguments)
        stored = checkpoint.get(SETTINGS_KEY, {})
        if module._normalisation and stored.get("bgr") and "mean" not in arguments:
            module._normalisation = replace(module._normalisation, bgr=True)
        module.on_load_checkpoint(checkpoint)
        state = checkpoint["state_dict"]
        module.load_state_dict(state, strict=module.strict_loading if strict is None else strict)
        tensors = (value for value in state.values() if isinstance(value, Tensor))
        return module.to(next(tensors, torch.empty(0)).device)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments but for `model` and `weights`, as plain values in a config's form."""
        return describe(self._arguments())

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
        wanted = [*([] if usable else [GradientsOn]), LogRows, SigtermExitCode]
        present = {type(each) for each in self.trainer.callbacks}  # type: ignore[attr-defined]
        return [kind() for kind in wanted if kind not in present]

    def setup(self, stage: str) -> None:
        follow(self.trainer)
        check_strategy(self.trainer)
        self._accuracies, self._watch = nn.ModuleList(), None
        if stage == "fit":
            thaw(self.model)
            unmerge(self.model)
            # A defence keeps BatchNorm's statistics fixed, or averages them itself.
            protect_batch_norm(self.trainer, synchronise=not self.trains_on_clean_data)

    def on_fit_start(self) -> None:
        data = getattr(self.trainer, "datamodule", None)
        settings = {"module": type(self).__name__, "model": type(uncompiled(self.model)).__name__}
        settings |= {"weights": self._weights_file and str(self._weights_file)}  # type: ignore[dict-item]
        if not self.hparams_initial:  # Otherwise a subclass has saved its own.
            self.hparams.update(settings | flattened(self.settings))
        of_data = flattened(data.settings) if isinstance(data, PoisonedDataModule) else {}
        log_settings(self.trainer, {**self.hparams, **{f"data.{k}": v for k, v in of_data.items()}})

    def on_validation_epoch_end(self) -> None:
        trainer = self.trainer
        if self._is_fitting and not trainer.sanity_checking:
            metrics = trainer.callback_metrics
            log_values(
                trainer,
                {k: v for k, v in metrics.items() if k.startswith("val_acc")},
                this_step=True,
            )

    def teardown(self, stage: str) -> None:
        confirm_weights(self)
        self._watch = None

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
        checkpoint[ARGUMENTS_KEY] = self.settings | {
            "model": describe_network(uncompiled(self.model))
        }
        checkpoint[ATTACKS_KEY] = self._attack_note
        if not self.hparams_initial:
            checkpoint.pop(self.CHECKPOINT_HYPER_PARAMS_KEY, None)
        if self._optimizer_name:
            checkpoint[SETTINGS_KEY]["optimizer"] = self._optimizer_name

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_our_format(checkpoint)
        note = checkpoint.get(ATTACKS_KEY)
        self._attack_note = note if isinstance(note, str) else None
        if self._is_fitting:
            require_same(checkpoint.get(SETTINGS_KEY, {}), self._fixed_settings())
            self._resumed_from = checkpoint

    @property
    def _is_fitting(self) -> bool:
        return self._trainer is not None and self.trainer.state.fn == TrainerFn.FITTING

    def _arguments(self) -> dict[str, Any]:
        """By default, the arguments that are kept under their names with an underscore."""
        kept = {
            name: vars(self)[f"_{name}"]
            for name in argument_names(type(self))
            if f"_{name}" in vars(self)
        }
        used = self._normalisation
        factories = {"optimizer": self._make_optimizer, "scheduler": self._make_scheduler}
        return kept | factories | {"mean": used and used.mean, "std": used and used.std}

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
        make = self._make_scheduler
        scheduler = make(optimizer) if make else warm_up_and_decay(optimizer, total_steps, hold)
        if isinstance(scheduler, ReduceLROnPlateau):
            raise InputError("ReduceLROnPlateau needs a metric: use a scheduler that counts steps.")
        return scheduler

    def _pixels(self, images: Tensor) -> Tensor:
        normalised_by = None if in_pixel_range(images) else self._normalisation
        return to_pixels(images, normalised_by).to(self.dtype)

    def _evaluate(self, name: str, batch: Any, batch_idx: int, loaders: Any, index: int) -> None:
        images, labels = unpack(batch)
        real = unpadded_length(CombinedLoader(loaders).flattened[index], batch_idx, len(labels))
        with torch.inference_mode(False):
            while len(self._accuracies) <= index:
                self._accuracies.append(CleanAccuracy().to(self.device))
        accuracy: Any = self._accuracies[index]
        accuracy.update(self(self._pixels(images))[:real], labels[:real])
        attribute = f"_accuracies.{index}"
        self.log(
            name,
            accuracy,
            prog_bar=True,
            logger=not self._is_fitting,  # In a fit it joins the epoch's row.
            batch_size=len(labels),
            metric_attribute=attribute,
        )


def confirm_weights(module: ClassifierModule) -> None:
    """Puts a defence's result back, with a warning, if something has replaced it since."""
    watch = module._watch
    if watch is not None and watch.is_sealed:
        replaced, module.model = module.model is not watch.network, watch.network
        if watch.restore() or replaced:
            warn_of_restored_weights()


def attack_note_of(module: ClassifierModule) -> str | None:
    """The note of the attacks that the network was trained with, if they are known."""
    return module._attack_note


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
