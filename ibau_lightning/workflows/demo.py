"""`ibau demo`: poisons a digit classifier, finds the poisoned images, and cleans it, offline."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.loggers import TensorBoardLogger

from ibau_lightning.attacks import Attack, BadNets, Blend
from ibau_lightning.callbacks import BackdoorMetrics, TriggerPictures
from ibau_lightning.data.pool import Pool
from ibau_lightning.files import sha256
from ibau_lightning.intake.specs import Spec
from ibau_lightning.intake.suspect import open_suspect
from ibau_lightning.models import SmallVGG
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.modules.victim import VictimModule
from ibau_lightning.trainers import device_of, one_device_trainer
from ibau_lightning.weights.loading import save_weights
from ibau_lightning.workflows.fits import defence_for
from ibau_lightning.workflows.job import Job, run
from ibau_lightning.workflows.out_folder import CLEANING, OutFolder
from ibau_lightning.workflows.rated_pools import Split
from ibau_lightning.workflows.running import workflow

_VICTIM_EPOCHS = 8
_POISONED, _IMAGES = "poisoned.pt", "training_set.npz"
# Half the usual steps. With so few images a run begins gently, unless its budget is large.
_DEFENCE = {"steps_per_round": 60, "accuracy_budget": 0.04}


@workflow()
def demo(out: str | Path = "runs/demo", seed: int = 0, overwrite: bool = False) -> dict[str, Any]:
    """Poison a digit classifier with two backdoors, find the poisoned images, and remove both.

    The cleaning is given only the poisoned training set, and is not told the triggers. Nothing is
    downloaded. The victim and its training set are saved too, to try the other commands on.

    Args:
        out: The folder for the results.
        seed: Decides every random choice.
        overwrite: Replace an earlier result in out.

    Returns:
        The content of `report.json`.
    """
    with OutFolder(out, overwrite=overwrite, writes=[*CLEANING, _POISONED, _IMAGES]) as folder:
        torch.manual_seed(seed)
        attacks = [Attack(BadNets(), 8), Attack(Blend(alpha=0.1), 1)]
        data = PoisonedDataModule("digits", attack=attacks, batch_size=32, seed=seed)
        print("Training a digit classifier on a set in which two backdoors are planted.")
        victim = _trained(data, folder)
        save_weights(victim, folder.staging / _POISONED)
        images, labels = next(data.train_set.batches(len(data.train_set)))
        np.savez(folder.staging / _IMAGES, images=images.numpy(), labels=labels.numpy())
        print("Cleaning it with that same set, without knowing which images are poisoned.")
        return run(_job(victim, data, folder, seed), folder)


def _trained(data: PoisonedDataModule, folder: OutFolder) -> torch.nn.Module:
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
    return victim.model


def _job(victim: torch.nn.Module, data: PoisonedDataModule, folder: OutFolder, seed: int) -> Job:
    device = device_of("auto")
    suspect = open_suspect(victim, data=folder.staging / _IMAGES, seed=seed, device=device)
    defence = Spec(IBAUModule, _DEFENCE, "demo", skip={"model", "weights", "trusted"})
    # Accuracy and attack success are measured on test images, which the victim has never seen.
    scored = Pool.gather(data.scoring_set.batches())
    names = {"model": "small_vgg", "data": "digits", "attack": "badnets, blend"}
    return Job(
        defence_for(suspect, defence, victim),
        Split(scored, *suspect.pool.split(len(suspect.pool) // 5)),
        suspect.origins._replace(rows=suspect.origins.rows + len(scored)),
        device,
        seed,
        settings={**suspect.settings, **names, **defence.settings},
        sha256={
            _POISONED: sha256(folder.staging / _POISONED),
            **{name: suspect.sha256[name] for name in ("suspect_tensors", "clean_images")},
        },
        attacks=data.attacks,
    )
