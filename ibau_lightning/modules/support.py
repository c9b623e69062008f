"""Refuses, by name, the Trainer settings that cannot work."""

from lightning import Trainer
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

from ibau_lightning.errors import InputError

_PRECISIONS = ("32-true", "64-true", "bf16-mixed")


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
