"""The Lightning side of every defence: its rounds, its clean images and its checkpoints."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.compile import to_uncompiled
from torch import Tensor, nn

from ibau_lightning._compat.checkpoints import upgrade_progress
from ibau_lightning.data.gathering import gather_pool
from ibau_lightning.data.pool import Pool
from ibau_lightning.errors import (
    BackdoorMayRemainWarning,
    InputError,
    require_fraction,
    require_positive,
)
from ibau_lightning.minimax.problem import perturbed
from ibau_lightning.models.classifier import evaluating, uncompiled
from ibau_lightning.models.gradient_flow import differentiable
from ibau_lightning.models.modes import set_eval_mode
from ibau_lightning.modules.base import (
    ClassifierModule,
    OptimizerFactory,
    SchedulerFactory,
    confirm_weights,
    eager_classifier_of,
)
from ibau_lightning.ranks import across_ranks, align_weights, in_lockstep
from ibau_lightning.training.context import PROBE_IMAGES, FitContext, Weights, snapshot
from ibau_lightning.training.ending import check_final_accuracy, outcome_of, shortfall
from ibau_lightning.training.logs import log_values
from ibau_lightning.training.progress import PROGRESS_KEY, Outcome, Progress, Schedule
from ibau_lightning.training.pruning import pruned_weights
from ibau_lightning.training.resuming import require_same_suspect
from ibau_lightning.training.start import check_inputs, fastest, hold_out
from ibau_lightning.training.support import check_precision, refuse_weight_averaging
from ibau_lightning.training.watch import WeightWatch
from ibau_lightning.tuned.precision import retype, widen


class _Setup(NamedTuple):
    """What `setup` finds out, before Lightning has chosen a device or read a checkpoint."""

    pool: Pool
    epoch_limit: int | None
    narrow_dtypes: Any


class DefenceModule(ClassifierModule):
    """Repairs `model` in rounds of manual steps. One round is one of Lightning's epochs.

    The user's loader is read once, into a pool. The Trainer then counts steps instead of that
    loader's batches, so that the work does not depend on its length or batch size. A subclass
    gives `_take_step`, and finds all that it works with in `_fit`.
    """

    trains_on_clean_data = True
    _needs_float32 = False
    _most_held_out = 192
    _full_rate_share = 1 / 3

    def __init__(
        self,
        model: nn.Module,
        *,
        weights: str | Path | None,
        mean: Sequence[float] | None,
        std: Sequence[float] | None,
        rounds: int,
        steps_per_round: int,
        optimizer: OptimizerFactory,
        scheduler: SchedulerFactory | None,
        max_accuracy_drop: float | None,
        tuned: bool,
    ) -> None:
        require_positive(rounds=rounds, steps_per_round=steps_per_round)
        require_fraction(max_accuracy_drop=max_accuracy_drop or 0)
        super().__init__(
            model,
            weights=weights,
            mean=mean,
            std=std,
            optimizer=optimizer,
            scheduler=scheduler,
            default_epochs=rounds,
        )
        self.automatic_optimization = False
        self._schedule = Schedule(rounds, steps_per_round)
        self._max_accuracy_drop, self._tuned = max_accuracy_drop, tuned
        self._progress = Progress()
        self._setup: _Setup | None = None
        self._context: FitContext | None = None

    @property
    def outcome(self) -> Outcome:
        """How the last `fit` ended. Anything but "completed" means the backdoor may remain."""
        return outcome_of(self._progress, self._schedule)

    def get_extra_state(self) -> dict[str, Any]:
        return self._progress.stored()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._progress = Progress.from_stored(upgrade_progress(state))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if PROGRESS_KEY not in checkpoint["state_dict"]:
            raise InputError("ckpt_path is a victim's checkpoint: give it as the model's weights.")
        if self._resumed_from is not None and self._weights_file is not None:
            require_same_suspect(checkpoint, snapshot(uncompiled(self.model)), self._weights_file)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage != "fit":
            return
        trainer = self.trainer
        check_precision(trainer)
        refuse_weight_averaging(trainer)
        if self._compiler_ctx is not None:  # Compiled code has no second derivative.
            to_uncompiled(self)
        # Lightning has no public way to exchange a loader that was passed to `fit`.
        source = trainer.fit_loop._data_source
        if not source.is_defined():
            raise InputError("There are no images: pass a loader or a datamodule to fit.")
        # Drawn first, since a loader may use up random numbers.
        seed = trainer.strategy.broadcast(int(torch.randint(2**31, ())))
        pool = gather_pool(source.dataloader(), eager_classifier_of(self), trainer.strategy)
        self._count_steps()
        self._progress = Progress(seed=seed, data_sha256=pool.sha256())
        unlimited, self._chose_epochs = self._chose_epochs or trainer.max_epochs == -1, False
        self._setup = _Setup(pool, None if unlimited else trainer.max_epochs, widen(self.model))

    def configure_optimizers(self) -> Any:
        optimizer = self._make_optimizer(self._trainable())
        rounds, steps_per_round = self._schedule
        return self._scheduled(optimizer, rounds * steps_per_round, self._full_rate_share)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        assert self._setup is not None
        pool = self._setup.pool
        # Eval mode is deliberate: BatchNorm must not learn from δ.
        warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")
        set_eval_mode(self.model)
        if self._progress.data_sha256 != pool.sha256():
            warnings.warn("The images differ from the checkpoint's.", stacklevel=2)
        with in_lockstep(self.device):
            self._context = self._make_context(pool.to(self.device, self._trainable()[0].dtype))
        self._watch = WeightWatch(self.model)
        if self._schedule.is_over(self._progress):
            self._watch.seal()
        # Lightning restores its count of epochs after this hook. Until then, the steps bound it.
        self._limit_epochs(0 if self._schedule.is_over(self._progress) else self._progress.step)

    def on_train_start(self) -> None:
        self._limit_epochs(self.current_epoch)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        if self._schedule.is_over(self._progress):
            self.trainer.should_stop = True
            return -1
        return None

    def training_step(self, batch: int, batch_idx: int) -> None:
        fit, watch = self._fit, self._watch
        assert watch is not None
        watch.check()
        ends_round = (fit.progress.step + 1) % self._schedule.steps_per_round == 0
        # Only the network may run in lower precision, which its classifier sees to.
        no_autocast = torch.autocast(self.device.type, enabled=False)
        with evaluating(self.model), no_autocast, in_lockstep(self.device):
            with in_lockstep(self.device, check=ends_round):
                self._take_step()
            fit.progress.step += 1
            if ends_round:
                align_weights(fit.parameters)
                fit.progress.changed_from_outside |= bool(watch.changed)
                fit.check_round(self._mean_weights() if fit.remaining else {})
            self._after_step()
        watch.mark()
        if self._schedule.is_over(fit.progress):
            self._seal()
        self.trainer.should_stop |= fit.progress.stopped_by_guard

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        confirm_weights(self)

    def on_train_epoch_end(self) -> None:
        confirm_weights(self)
        trainer: Any = self.trainer
        # Without a validation loader, a callback that monitors `val_acc` gets the guard's images.
        monitored = any(getattr(each, "monitor", None) == "val_acc" for each in trainer.callbacks)
        if monitored and not sum(trainer.num_val_batches):
            accuracy = self._fit.guard.accuracy(self._fit.held_out_logits())
            self.log("val_acc", accuracy, logger=False, sync_dist=True)

    def on_train_end(self) -> None:
        assert self._watch is not None
        if not self._watch.is_sealed:  # The Trainer has cut the run short.
            self._watch.check()
            self._progress.changed_from_outside |= bool(self._watch.changed)
            if not self._fit.between_rounds:
                self._fit.check_round({})
            self._seal()

    def on_fit_end(self) -> None:
        assert self._setup is not None
        confirm_weights(self)
        self.model.zero_grad()
        retype(self.model, self._setup.narrow_dtypes)
        self._setup = self._context = None
        if cause := shortfall(self._progress, self._schedule):
            message = f"The backdoor may remain. {cause}."
            warnings.warn(message, BackdoorMayRemainWarning, stacklevel=2)

    def _take_step(self) -> None:
        raise NotImplementedError

    def _mean_weights(self) -> Weights:
        """Returns the weights that the guard should judge mid-run, if those are not the latest."""
        return {}

    def _after_step(self) -> None:
        """Runs after the guard's check, and before any callback."""

    @property
    def _fit(self) -> FitContext:
        assert self._context is not None, "No fit is running."
        return self._context

    def _make_context(self, pool: Pool) -> FitContext:
        progress, plain = self._progress, eager_classifier_of(self)
        probe = pool.pixels(slice(PROBE_IMAGES))
        num_classes = plain.count_classes(probe)
        if not progress.original:
            progress.original = progress.last_good = snapshot(plain.network)
        progress.method = move_data_to_device(progress.method, self.device)
        weights = move_data_to_device(progress.original, self.device)
        pool = pool.labelled_by(across_ranks(plain.with_weights(weights)))
        check_inputs(plain, pool, num_classes)
        plain = differentiable(plain, probe)
        bfloat16 = self.trainer.precision == "bf16-mixed"
        classifier = fastest(plain, pool, self._tuned, self._needs_float32, bfloat16)
        original = across_ranks(classifier.with_weights(weights))
        with evaluating(self.model):
            images, guard = hold_out(pool, original, self._most_held_out, self._max_accuracy_drop)
        return FitContext(
            plain=replace(plain, images_per_pass=None),  # Hooks must see each pass whole.
            classifier=classifier,
            original=original,
            num_classes=num_classes,
            images=images,
            guard=guard,
            schedule=self._schedule,
            progress=progress,
            parameters=self._trainable(),
            optimizer=self.trainer.optimizers[0],
            take_step=self._step_optimizer,
            pruned=pruned_weights(plain.network, weights),
            skipped=torch.tensor(progress.skipped_steps, device=self.device),
            log=self._log,
        )

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | self._schedule._asdict()

    def _fixed_settings(self) -> dict[str, Any]:
        return super()._fixed_settings() | {"steps_per_round": self._schedule.steps_per_round}

    def _count_steps(self) -> None:
        """Gives the Trainer a round's steps in place of the user's loader."""
        steps = self._schedule.steps_per_round
        self.trainer.fit_loop._data_source.instance = range(steps)
        self.trainer.log_every_n_steps = min(self.trainer.log_every_n_steps, steps)

    def _limit_epochs(self, done: int) -> None:
        """Ends the Trainer with the schedule, unless the user's limit comes first.

        Lightning counts an epoch that was cut short as done, so `done` may be ahead of the rounds.
        """
        assert self._setup is not None
        steps, limit = self._schedule.steps_per_round, self._setup.epoch_limit
        rounds = self._fit.total_steps // steps
        left = (
            0 if self._schedule.is_over(self._progress) else rounds - self._progress.step // steps
        )
        planned = max(rounds, done + left)
        self.trainer.fit_loop.max_epochs = planned if limit is None else min(planned, limit)

    def _step_optimizer(self) -> None:
        optimizer: Any = self.optimizers()
        scheduler: Any = self.lr_schedulers()
        optimizer.step()
        scheduler.step()

    def _seal(self) -> None:
        """Takes the present weights as the defence's result."""
        assert self._watch is not None
        self._watch.seal()
        check_final_accuracy(self._fit)

    def _log(self, values: dict[str, Tensor]) -> None:
        """Callbacks can monitor each value's mean over the round. All ranks hold the same."""
        self.log_dict(
            values, on_step=False, on_epoch=True, logger=False, batch_size=1, sync_dist=True
        )
        log_values(self.trainer, values)


def held_out_accuracy(module: DefenceModule) -> list[float]:
    """Returns the accuracy on the guard's images before and after the last fit, if it has ended."""
    return module._progress.held_out_accuracy


def predicted_under(module: DefenceModule, delta: Tensor) -> Tensor:
    """During a fit, returns this rank's predictions for some clean images with `delta` added."""
    fit = module._fit
    pixels = perturbed(fit.guard.images.pixels(slice(4 * PROBE_IMAGES)), delta)
    with torch.no_grad(), evaluating(fit.model):
        return torch.cat([fit.plain(part).argmax(1) for part in pixels.split(PROBE_IMAGES)])
