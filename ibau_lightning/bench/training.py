"""Trains a benchmark's victims."""

from typing import Any

import torch
from lightning import Trainer

from ibau_lightning.bench.victims import Victim, data_spec
from ibau_lightning.trainers import one_device_trainer
from ibau_lightning.weights.loading import save_weights


def quiet_trainer(**options: Any) -> Trainer:
    return one_device_trainer(
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        limit_val_batches=0,
        **options,
    )


def train_if_absent(victim: Victim) -> None:
    for needed in victim.needs:
        train_if_absent(needed)
    if victim.training and not victim.weights.exists():
        data = data_spec(victim, {}).build()
        torch.manual_seed(victim.training.seed)
        module = victim.training_module.build(victim.network.build().model)
        quiet_trainer(max_steps=victim.training.steps).fit(module, data)
        save_weights(module.model, victim.weights)
