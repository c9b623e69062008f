"""The frame of a defence: its clean images, its rounds, its accuracy guard and its checkpoints."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch.utilities.compile import to_uncompiled
from torch import Tensor, nn

from ibau_lightning.data.batches import check_labels
from ibau_lightning.data.gathering import gather_pool
from ibau_lightning.data.pool import Pool
from ibau_lightning.errors import (
    BackdoorMayRemainWarning,
    InputError,
    require_fraction,
    require_not_negative,
    require_positive,
)
from ibau_lightning.minimax.balls import PixelRange
from ibau_lightning.minimax.hypergradient import assign_gradient
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.models.batch_norm_check import batch_norm_misfit
from ibau_lightning.models.classifier import evaluating, uncompiled
from ibau_lightning.models.gradient_flow import differentiable
from ibau_lightning.models.modes import set_eval_mode
from ibau_lightning.models.output_checks import check_outputs
from ibau_lightning.modules.base import (
    ClassifierModule,
    OptimizerFactory,
    SchedulerFactory,
    eager_classifier_of,
)
from ibau_lightning.ranks import across_ranks
from ibau_lightning.training import guard
from ibau_lightning.training.progress import Progress
from ibau_lightning.training.pruning import pruned_weights
from ibau_lightning.training.resuming import require_same_suspect
from ibau_lightning.training.support import check_precision
from ibau_lightning.tuned.precision import retype, widen
from ibau_lightning.tuned.tuning import tune

Outcome = Literal["completed", "incomplete", "stopped_by_guard", "no_trigger_found"]
PROBE_IMAGES = 8
_IMAGES_TO_CHECK_OUTPUTS = 32


class DefenceModule(ClassifierModule):
    """Repairs `model` in rounds of manual steps. One round is one of Lightning's epochs.

    The user's loader is read once, into a pool. The Trainer then counts steps instead of that
    loader's batches, so that the work does not depend on its length or batch size.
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
        extra_rounds: int,
        steps_per_round: int,
        optimizer: OptimizerFactory,
        scheduler: SchedulerFactory | None,
        max_accuracy_drop: float | None,
        tuned: bool,
    ) -> None:
        require_positive(rounds=rounds, steps_per_round=steps_per_round)
        require_not_negative(extra_rounds=extra_rounds)
        require_fraction(max_accuracy_drop=max_accuracy_drop or 0)
        super().__init__(
            model,
            weights=weights,
            mean=mean,
            std=std,
            optimizer=optimizer,
            scheduler=scheduler,
            default_epochs=rounds + extra_rounds,
        )
        self.automatic_optimization = False
        self._rounds, self._steps_per_round = rounds, steps_per_round
        self._max_accuracy_drop, self._tuned = max_accuracy_drop, tuned
        self._weights_file = weights
        self._progress = Progress()

    @property
    def outcome(self) -> Outcome:
        """How the last `fit` ended. Anything but "completed" means the backdoor may remain."""
        if self._progress.stopped_by_guard:
            return "stopped_by_guard"
        if self._progress.no_trigger_found:
            return "no_trigger_found"
        finished = self._progress.step >= self._total_steps and not self._progress.skipped_steps
        return "completed" if finished else "incomplete"

    @property
    def _total_steps(self) -> int:
        return (self._progress.restart_round + self._rounds) * self._steps_per_round

    def get_extra_state(self) -> dict[str, Any]:
        return dict(vars(self._progress))

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._progress = Progress(**state)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if "_extra_state" not in checkpoint["state_dict"]:
            raise InputError("ckpt_path is a victim's checkpoint: give it as the model's weights.")
        if self._resumed_from is not None and self._weights_file is not None:
            require_same_suspect(checkpoint, self._snapshot(), self._weights_file)

    def _fixed_settings(self) -> dict[str, Any]:
        return super()._fixed_settings() | {"steps_per_round": self._steps_per_round}

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage != "fit":
            return
        check_precision(self.trainer)
        if self._compiler_ctx is not None:  # Compiled code has no second derivative.
            to_uncompiled(self)
        # Lightning has no public way to exchange a loader that was passed to `fit`.
        source = self.trainer.fit_loop._data_source
        if not source.is_defined():
            raise InputError("There are no clean images: pass a loader or a datamodule to fit.")
        # Drawn first, since a loader may use up random numbers.
        seed = self.trainer.strategy.broadcast(int(torch.randint(2**31, ())))
        self._pool = gather_pool(
            source.dataloader(), eager_classifier_of(self), self.trainer.strategy
        )
        self._count_steps()
        self._epoch_limit = self.trainer.max_epochs
        self._progress = Progress(seed=seed, data_sha256=self._pool.sha256())
        self._narrow_dtypes = widen(self.model)

    def configure_optimizers(self) -> Any:
        optimizer = self._make_optimizer(self._trainable())
        return self._scheduled(
            optimizer, self._rounds * self._steps_per_round, self._full_rate_share
        )

    def on_fit_start(self) -> None:
        # Eval mode is deliberate: BatchNorm must not learn from δ.
        warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")
        set_eval_mode(self.model)
        if self._progress.data_sha256 != self._pool.sha256():
            warnings.warn("The clean images differ from the checkpoint's.", stacklevel=2)
        pool = self._pool.to(self.device, self._trainable()[0].dtype)
        plain = eager_classifier_of(self)
        probe = pool.pixels(slice(PROBE_IMAGES))
        self._num_classes = plain.count_classes(probe)
        progress = self._progress
        if not progress.original:
            progress.original = progress.last_good = self._snapshot()
        original = {name: value.to(self.device) for name, value in progress.original.items()}
        pool = pool.answered_by(across_ranks(plain.with_weights(original)))
        check_labels(pool.labels, self._num_classes)
        check_outputs(plain, *next(pool.batches(_IMAGES_TO_CHECK_OUTPUTS)))
        if pool.labelled and (misfit := batch_norm_misfit(plain, pool.split(128)[0].batches(32))):
            warnings.warn(str(misfit), stacklevel=2)
        plain = differentiable(plain, probe)
        self._plain = replace(plain, images_per_pass=None)  # Hooks must see each pass whole.
        self._classifier = tune(plain, probe, exact=self._needs_float32) if self._tuned else plain
        if self.trainer.precision == "bf16-mixed":
            self._classifier = replace(self._classifier, bfloat16=True)

        self._network = across_ranks(self._classifier)
        self._original = across_ranks(self._classifier.with_weights(original))
        self._pruned = pruned_weights(uncompiled(self.model), original)
        self._skipped = torch.tensor(progress.skipped_steps, device=self.device)
        self._hold_out(pool)
        self._limit_epochs()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        stopped = self._progress.stopped_by_guard or self._progress.no_trigger_found
        if stopped or self._progress.step >= self._total_steps:
            self.trainer.should_stop = True
            return -1
        return None

    def on_train_end(self) -> None:
        if self._progress.step % self._steps_per_round:
            self._end_round()

    def on_fit_end(self) -> None:
        self.model.zero_grad()
        retype(self.model, self._narrow_dtypes)
        del self._pool, self._clean, self._held_out, self._pruned
        del self._plain, self._classifier, self._network, self._original
        progress = self._progress
        if progress.stopped_by_guard:
            cause = (
                f"Accuracy on held-out clean images collapsed by step {progress.step}, so the run "
                "was stopped and the last good weights restored. Lower the learning rate"
            )
        elif progress.no_trigger_found:
            cause = "No trigger was found, so the model is unchanged. Try another defence"
        elif progress.skipped_steps:
            cause = f"{progress.skipped_steps} step(s) had no finite gradient. Try tuned=False"
        elif progress.step < self._total_steps:
            cause = (
                f"The Trainer cut the run short, at step {progress.step} of {self._total_steps}. "
                "Use a new Trainer without max_epochs, max_steps or other limits"
            )
        else:
            return
        warnings.warn(f"The backdoor may remain. {cause}.", BackdoorMayRemainWarning, stacklevel=2)

    @contextmanager
    def _step(self) -> Iterator[torch.Generator]:
        """Surrounds the work of one training step, and gives it its randomness."""
        seed = self._progress.seed * 1_000_003 + self._progress.step
        # Only the network may run in lower precision, which its classifier sees to.
        with evaluating(self.model), torch.autocast(self.device.type, enabled=False):
            yield torch.Generator(self.device).manual_seed(seed)
            self._progress.step += 1
            if self._progress.step % self._steps_per_round == 0:
                self._end_round()

    def _problem(self, generator: torch.Generator) -> Problem:
        return Problem(self._network, self._clean, self._num_classes, PixelRange(), generator)

    def _found(self) -> dict[str, Any]:
        """The method's own state, which a checkpoint loads on the CPU."""
        self._progress.method = self.transfer_batch_to_device(self._progress.method, self.device, 0)
        return self._progress.method

    def _count_steps(self) -> None:
        """Gives the Trainer a round's steps in place of the user's loader."""
        self.trainer.fit_loop._data_source.instance = range(self._steps_per_round)
        self.trainer.log_every_n_steps = min(self.trainer.log_every_n_steps, self._steps_per_round)

    def _limit_epochs(self) -> None:
        planned, limit = self._total_steps // self._steps_per_round, self._epoch_limit or 0
        self.trainer.fit_loop.max_epochs = planned if limit == -1 else min(planned, limit)

    def _descend(self, gradient: Tensor) -> None:
        """Step along `gradient`, which joins all parameters. One that is not finite counts as 0."""
        finite = gradient.norm().isfinite()
        self._skipped += ~finite
        assign_gradient(self._trainable(), torch.where(finite, gradient, 0))
        optimizer: Any = self.optimizers()
        scheduler: Any = self.lr_schedulers()
        optimizer.step()
        for weight, zeros in self._pruned:
            weight.data.masked_fill_(zeros, 0)
        scheduler.step()

    def _log_round_mean(self, values: dict[str, Tensor]) -> None:
        """Means over the round, so that no step waits for the device. All ranks hold the same."""
        self.log_dict(values, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def _hold_out(self, pool: Pool) -> None:
        count = guard.held_out_count(len(pool), self._most_held_out)
        self._held_out, self._clean = pool.split(0 if self._max_accuracy_drop is None else count)
        if not len(self._held_out):
            self._held_out = pool.split(max(count, PROBE_IMAGES))[0]
        with evaluating(self.model):
            self._logits_before = guard.logits_of(self._original, self._held_out)
        self._correct_before = guard.are_right(self._logits_before, self._held_out)
        accuracy = float(self._correct_before.float().mean())
        if guard.too_inaccurate(accuracy, self._num_classes):
            warnings.warn(
                f"The model's accuracy on clean images is only {accuracy:.0%}: check mean, std, "
                "the image size and the order of the classes.",
                stacklevel=2,
            )

    def _end_round(self) -> None:
        progress = self._progress
        progress.skipped_steps = int(self._skipped)
        healthy = all(values.isfinite().all() for values in self._trainable()) and not any(
            values.isnan().any() for values in self.model.buffers()
        )
        # Long steps scatter the weights around a far better mean, toward which the run then ends.
        goes_on = progress.step % self._steps_per_round == 0 and progress.step < self._total_steps
        means = {k: v.to(self.device) for k, v in progress.mean_weights.items() if goes_on}
        if self._max_accuracy_drop is not None:
            judged = across_ranks(self._classifier.with_weights(means)) if means else self._network
            with evaluating(self.model):
                logits = guard.logits_of(judged, self._held_out)
            now = guard.credit(logits, self._logits_before, self._held_out)
            healthy &= not guard.has_collapsed(self._correct_before, now, self._max_accuracy_drop)
            if progress.step % self._steps_per_round == 0:
                right = guard.are_right(logits, self._held_out)
                self._log_round_mean({"held_out_acc": right.float().mean()})
        if healthy:
            progress.last_good = self._snapshot() | {k: v.cpu() for k, v in means.items()}
            return
        uncompiled(self.model).load_state_dict(progress.last_good, strict=False)
        progress.stopped_by_guard = self.trainer.should_stop = True

    def _snapshot(self) -> dict[str, Tensor]:
        network = uncompiled(self.model)
        named = [*network.named_parameters(), *network.named_buffers()]
        return {name: values.detach().to("cpu", copy=True) for name, values in named}
