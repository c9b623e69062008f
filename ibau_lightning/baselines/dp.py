"""Differentially private training as a defence (Du et al., 2020), through Opacus."""

import warnings
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.optim import Optimizer

from ibau_lightning.data.batches import unpack
from ibau_lightning.errors import (
    BackdoorMayRemainWarning,
    InputError,
    require_not_negative,
    require_positive,
)
from ibau_lightning.modules.base import OptimizerFactory, SchedulerFactory, confirm_weights
from ibau_lightning.modules.victim import VictimModule
from ibau_lightning.training.ending import CHANGED_FROM_OUTSIDE
from ibau_lightning.training.progress import Outcome
from ibau_lightning.training.support import refuse_weight_averaging
from ibau_lightning.training.watch import WeightWatch


class DPTraining(VictimModule):
    """Differentially private training from scratch (Du et al., 2020).

    It discards the weights of `model`, and trains it anew by DP-SGD on the *poisoned* images.
    BatchNorm would mix the images of a batch, so it is held at the identity. Batches are not
    Poisson samples, and no privacy budget is claimed.

    Args:
        model: A network that returns logits.
        weights: Accepted as by the other defences, and then discarded.
        mean: The mean of each channel, if the network takes normalised images.
        std: The standard deviation of each channel, which goes with `mean`.
        rounds: The number of epochs.
        steps_per_round: The most batches in an epoch; null for all.
        noise_multiplier: The noise's standard deviation, as a multiple of `max_grad_norm`.
        max_grad_norm: Each image's gradient is clipped to this norm.
        optimizer: Makes the optimizer from the parameters; by default Adam at 0.001.
        scheduler: Makes the scheduler, which steps with the optimizer.

    Raises:
        InputError: If Opacus is not installed, or an argument is out of range. In `fit`, if the
            Trainer has several devices or accumulates gradients.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        weights: str | Path | None = None,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        rounds: int = 50,
        steps_per_round: int | None = None,
        noise_multiplier: float = 1.5,
        max_grad_norm: float = 1.0,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
    ) -> None:
        if find_spec("opacus") is None:
            raise InputError("DP training needs Opacus: run `pip install opacus`.")
        require_positive(rounds=rounds, max_grad_norm=max_grad_norm)
        require_positive(steps_per_round=1 if steps_per_round is None else steps_per_round)
        require_not_negative(noise_multiplier=noise_multiplier)
        super().__init__(
            model,
            weights=weights,
            mean=mean,
            std=std,
            optimizer=optimizer or partial(torch.optim.Adam, lr=0.001),
            scheduler=scheduler,
            tuned=False,
        )
        self._default_epochs, self._steps_per_round = rounds, steps_per_round
        self._noise_multiplier, self._max_grad_norm = noise_multiplier, max_grad_norm
        self._outcome: Outcome = "incomplete"

    @property
    def outcome(self) -> Outcome:
        """Whether the last `fit` took all its rounds."""
        return self._outcome

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage != "fit":
            return
        refuse_weight_averaging(self.trainer)
        if self.trainer.world_size > 1 or self.trainer.accumulate_grad_batches > 1:
            raise InputError("DP training takes one batch on one device: use devices=1.")
        if self._steps_per_round is not None:
            self.trainer.limit_train_batches = self._steps_per_round
        self._outcome = "incomplete"
        norms = [layer for layer in self.model.modules() if isinstance(layer, _BatchNorm)]
        self._held = [p for layer in norms for p in layer.parameters() if p.requires_grad]
        for parameter in self._held:
            parameter.requires_grad_(False)

    def on_fit_start(self) -> None:
        from opacus import GradSampleModule

        super().on_fit_start()
        # Both are deliberate: BatchNorm is held, and the images need no gradient.
        warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")
        warnings.filterwarnings("ignore", "Full backward hook is firing")
        # Opacus's hooks cannot see through a layer that overwrites its input.
        self._in_place = [part for part in self.model.modules() if getattr(part, "inplace", False)]
        for layer in self._in_place:
            layer.inplace = False  # type: ignore[assignment]
        for layer in self.model.modules():
            if isinstance(layer, _BatchNorm):
                layer.eval()
        # In a list, or it would join the checkpoint as a submodule.
        self._per_image = [GradSampleModule(self.model)]
        self._per_image[0].disable_hooks()
        self._watch = WeightWatch(self.model)

    def configure_optimizers(self) -> Any:
        from opacus.optimizers import DPOptimizer

        private = DPOptimizer(
            self._make_optimizer(self._trainable()),
            noise_multiplier=self._noise_multiplier,
            max_grad_norm=self._max_grad_norm,
            expected_batch_size=1,
        )
        return self._scheduled(private, self._planned_steps(), hold=1 / 3)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # Only now, so that a bad batch costs no weights, and callbacks have scored the suspect.
        super().on_train_batch_start(batch, batch_idx)
        if self.global_step == 0:
            self.model.apply(_forget)
        self.trainer.optimizers[0].expected_batch_size = len(unpack(batch)[1])  # type: ignore[attr-defined]
        self._per_image[0].enable_hooks()

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        self._per_image[0].disable_hooks()

    def optimizer_step(self, *args: Any, **options: Any) -> None:
        assert self._watch is not None
        if self.global_step:  # The first step begins from new weights.
            self._watch.check()
        super().optimizer_step(*args, **options)
        self._watch.mark()
        self._watch.seal()  # Any step may be the last.

    def on_fit_end(self) -> None:
        assert self._watch is not None
        confirm_weights(self)
        super().on_fit_end()
        self._per_image.pop().to_standard_module()
        for parameter in self.model.parameters():
            vars(parameter).pop("summed_grad", None)
        for parameter in self._held:
            parameter.requires_grad_(True)
        for layer in self._in_place:
            layer.inplace = True  # type: ignore[assignment]
        if self._watch.changed:
            message = f"The backdoor may remain. {CHANGED_FROM_OUTSIDE}."
            warnings.warn(message, BackdoorMayRemainWarning, stacklevel=2)
        elif self.current_epoch >= self._default_epochs:
            self._outcome = "completed"

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"rounds": self._default_epochs}


def _forget(layer: nn.Module) -> None:
    if hasattr(layer, "reset_parameters"):
        layer.reset_parameters()  # type: ignore[operator]
    else:
        for parameter in layer.parameters(recurse=False):
            nn.init.normal_(parameter, std=0.02)
    if isinstance(layer, nn.Conv2d):  # Keeps the signal's scale without BatchNorm.
        nn.init.kaiming_normal_(layer.weight, nonlinearity="linear")
