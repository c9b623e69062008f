"""Trains a benchmark's victims."""

from typing import Any

import torch
from filelock import FileLock
from lightning import Trainer

from ibau_lightning.bench.victims import Victim, data_spec
from ibau_lightning.trainers import one_device_trainer
from ibau_lightning.weights.loading import save_weights


def quiet_trainer(**options: Any) -> Trainer:
    """A Trainer on one device that logs, saves and validates nothing."""
    return one_device_trainer(
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        limit_val_batches=0,
        **options,
    )


def train_if_absent(victim: Victim) -> None:
    """Trains the victim, and those that it depends on, unless their weights files exist."""
    for needed in victim.needs:
        train_if_absent(needed)
    if victim.training is None or victim.weights.exists():
        return
    # Benchmarks share victims. A second one waits, or it would replace weights that are in use.
    victim.weights.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(victim.weights.with_name(f".{victim.weights.name}.lock")):
        if not victim.weights.exists():
            data = data_spec(victim, {}).build()
            torch.manual_seed(victim.training.seed)
            module = victim.training_module.build(victim.network.build().model)
            quiet_trainer(max_steps=victim.training.steps).fit(module, data)
            save_weights(module.model, victim.weights)
