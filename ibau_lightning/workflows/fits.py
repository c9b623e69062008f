"""Fits an `IBAUModule` for a workflow, with a checkpoint after each round."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn

from ibau_lightning.data.pool import Pool
from ibau_lightning.errors import InputError, first_line
from ibau_lightning.exhaustion import is_out_of_memory
from ibau_lightning.intake.fitting import Suspect
from ibau_lightning.intake.specs import Spec
from ibau_lightning.models.classifier import uncompiled
from ibau_lightning.models.modes import unmerge
from ibau_lightning.modules.base import set_normalisation
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.trainers import one_device_trainer
from ibau_lightning.workflows.out_folder import Checkpoints, OutFolder


class NotCopyableError(InputError):
    """The network holds something that `copy.deepcopy` refuses."""


@dataclass(frozen=True)
class Fitter:
    """Runs fits on one device, for a run whose output folder has begun."""

    out: OutFolder
    device: torch.device
    seed: int
    progress: bool

    def fit(
        self,
        module: IBAUModule,
        images: Pool,
        checkpoint: Path,
        logger: Logger | None = None,
        callbacks: Sequence[Callback] = (),
    ) -> None:
        """Resumes from `checkpoint` if it exists."""
        saver = ModelCheckpoint(checkpoint.parent, checkpoint.stem, enable_version_counter=False)
        trainer = one_device_trainer(
            accelerator=self.device.type,
            devices=[self.device.index] if self.device.index else 1,
            logger=logger or False,
            callbacks=[*callbacks, saver],
            plugins=[Checkpoints(self.out)],
            enable_progress_bar=self.progress,
            enable_model_summary=False,
        )
        with isolate_rng(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
            warnings.filterwarnings("ignore", "The dirpath has changed")  # The folder was moved.
            torch.manual_seed(self.seed)
            resumed = checkpoint if checkpoint.exists() else None
            trainer.fit(module, images, ckpt_path=resumed, weights_only=True)

    def screen(self, module: IBAUModule, images: Pool) -> None:
        """Fit a module that holds a copy of the suspect, for the sake of its detector."""
        if self.progress:
            print(
                "Cleaning a copy of the model, to see which images it then classifies differently."
            )
        self.fit(module, images, self.out.work / "screening.ckpt")


def defence_for(
    suspect: Suspect, defence: Spec[IBAUModule], network: nn.Module, screen: bool = True
) -> IBAUModule:
    """A module that cleans `network`, which is the suspect's own or a copy of it."""
    module = defence.build(network, screen=screen, trusted=suspect.trusted if screen else None)
    set_normalisation(module, suspect.classifier.normalisation)
    return module


def copy_of(network: nn.Module) -> nn.Module:
    """A copy that can be cleaned, even if the original is frozen."""
    network = uncompiled(network)
    # Pruning and weight_norm keep computed tensors, which `deepcopy` refuses.
    computed = {
        id(value): value.detach().clone()
        for layer in network.modules()
        for value in vars(layer).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    try:
        copied = copy.deepcopy(network, computed)
    except Exception as error:  # It runs the network's own code.
        if is_out_of_memory(error):
            raise
        raise NotCopyableError(
            f"Screening needs a copy of the network, and copying fails ({first_line(error)}): "
            "give its class as an import path, and its file as weights."
        ) from error
    unmerge(copied)
    if not any(parameter.requires_grad for parameter in copied.parameters()):
        copied.requires_grad_(True)
    return copied
