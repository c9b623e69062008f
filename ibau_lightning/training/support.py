"""Adapts to how `fit` is called, and refuses by name the Trainer settings that cannot work."""

import signal
from contextlib import ExitStack
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.utils.data import DistributedSampler

from ibau_lightning.errors import InputError
from ibau_lightning.tuned.precision import with_gradients

_PRECISIONS = ("32-true", "64-true", "bf16-mixed")


class GradientsOn(Callback):
    """Lifts the caller's `no_grad` or `inference_mode` for the length of a fit.

    It is a callback since a module is not told of an exception.
    """

    def __init__(self) -> None:
        self._lifted = ExitStack()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self._lifted.enter_context(with_gradients())

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._lifted.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._lifted.close()


class SigtermExitCode(Callback):
    """Makes SIGTERM end the process with code 143, as in a shell. Lightning's own code is 0."""

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if isinstance(exception, SIGTERMException) and not exception.code:
            exception.code = 128 + signal.SIGTERM

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.received_sigterm:  # It came after Lightning last looked, and would be lost.
            raise SIGTERMException


def refuse_weight_averaging(trainer: Trainer) -> None:
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, WeightAveraging | StochasticWeightAveraging):
            raise InputError(
                f"{type(callback).__name__} would replace the cleaned weights with an average that "
                "includes backdoored ones, in the model and in checkpoints: remove the callback."
            )


def check_strategy(trainer: Trainer) -> None:
    strategy = trainer.strategy
    whole_model = isinstance(strategy, SingleDeviceStrategy | DDPStrategy)
    if (
        not whole_model
        or isinstance(strategy, DeepSpeedStrategy)
        or "XLA" in type(strategy).__name__
    ):
        raise InputError(
            f"The strategy {type(strategy).__name__} is not supported, since every rank needs the "
            "whole network and plain torch collectives: use strategy='ddp' or one device."
        )


def check_precision(trainer: Trainer) -> None:
    if trainer.precision not in _PRECISIONS:
        raise InputError(
            f"precision={trainer.precision!r} is not supported, since hypergradients bypass loss "
            f"scaling and are too fine for 16-bit weights: use one of {', '.join(_PRECISIONS)}."
        )


def unpadded_length(loader: Any, batch_idx: int, length: int) -> int:
    """How much of this batch is real: DDP's sampler repeats images to even out the ranks."""
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or not loader.batch_size:
        return length
    share = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    return max(0, min(length, share - batch_idx * loader.batch_size))
