"""The Trainer of a command that uses one device."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from ibau_lightning.ranks import follow


def one_device_trainer(**options: Any) -> Trainer:
    """It takes no notice of a SLURM, MPI or torchrun job, or a process group, around it."""
    plugins = [LightningEnvironment(), *options.pop("plugins", ())]
    trainer = Trainer(devices=1, plugins=plugins, **options)
    follow(trainer)
    return trainer
