"""`ibau demo`: plants two backdoors in a digit classifier, then removes them. Needs no network."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger

from ibau_lightning.attacks import Attack, BadNets, Blend
from ibau_lightning.callbacks import BackdoorMetrics, TriggerPictures
from ibau_lightning.data.pool import Pool
from ibau_lightning.files import sha256
from ibau_lightning.intake.specs import Spec
from ibau_lightning.models import SmallVGG
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.modules.victim import VictimModule
from ibau_lightning.trainers import one_device_trainer
from ibau_lightning.weights.loading import save_weights
from ibau_lightning.workflows.job import Job, run
from ibau_lightning.workflows.out_folder import CLEANING, OutFolder
from ibau_lightning.workflows.running import workflow

_VICTIM_EPOCHS = 8
# Half the usual steps. With so few clean images a run begins gently, unless its budget is large.
_DEFENCE = {"steps_per_round": 60, "accuracy_budget": 0.04}


@workflow()
def demo(out: str | Path = "runs/demo", seed: int = 0, overwrite: bool = False) -> dict[str, Any]:
    """Plant a patch and a faint backdoor in a digit classifier, and remove both, offline.

    Args:
        out: The folder for the results.
        seed: Decides every random choice.
        overwrite: Replace an earlier result in `out`.
    """
    with OutFolder(out, overwrite=overwrite, writes=[*CLEANING, "poisoned.pt"]) as folder:
        return _planted_and_removed(folder, seed)


def _planted_and_removed(folder: OutFolder, seed: int) -> dict[str, Any]:
    torch.manual_seed(seed)
    attacks = [Attack(BadNets(), 8), Attack(Blend(alpha=0.1), 1)]
    data = PoisonedDataModule("digits", attack=attacks, batch_size=32, seed=seed)
    victim = VictimModule(SmallVGG(in_channels=1, image_size=16))
    trainer = one_device_trainer(
        max_epochs=_VICTIM_EPOCHS,
        logger=TensorBoardLogger(folder.path, "victim_logs", default_hp_metric=False),
        callbacks=[BackdoorMetrics(), TriggerPictures()],
        log_every_n_steps=10,
        limit_val_batches=0,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(victim, data)
    poisoned = folder.staging / "poisoned.pt"
    save_weights(victim.model, poisoned)

    clean, scoring = (Pool.gather(part.batches()) for part in (data.defender_set, data.scoring_set))
    defence = Spec(IBAUModule, _DEFENCE, "demo", skip={"model", "weights"})
    job = Job(
        defence.build(victim.model),
        clean=clean,
        held_out=scoring,
        seed=seed,
        settings={
            "model": "small_vgg",
            "data": "digits",
            "attack": "badnets, blend",
            "seed": seed,
            **defence.settings,
        },
        sha256={poisoned.name: sha256(poisoned), "clean_images": clean.sha256()},
        attacks=data.attacks,
    )
    return run(job, folder)
