"""The Trainer and the device of a command that uses only one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import nn

from ibau_lightning.ranks import follow


def one_device_trainer(**options: Any) -> Trainer:
    """It takes no notice of a SLURM, MPI or torchrun job, or a process group, around it."""
    plugins = [LightningEnvironment(), *options.pop("plugins", ())]
    options.setdefault("devices", 1)
    trainer = Trainer(**options, plugins=plugins)
    follow(trainer)
    return trainer


def device_of(accelerator: str) -> torch.device:
    trainer = one_device_trainer(accelerator=accelerator, logger=False, enable_checkpointing=False)
    return trainer.strategy.root_device


@contextmanager
def on_device(network: nn.Module, device: torch.device | None) -> Iterator[None]:
    home = next(network.parameters(), torch.empty(0)).device
    try:
        network.to(device or home)
        yield
    finally:
        network.to(home)
