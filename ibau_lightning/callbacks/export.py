"""Callbacks that write results."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.utilities import rank_zero_info

from ibau_lightning.errors import InputError
from ibau_lightning.files import write_text
from ibau_lightning.modules.base import ClassifierModule, attack_note_of, confirm_weights
from ibau_lightning.training.attack_record import ATTACKS_KEY
from ibau_lightning.weights.loading import save_weights

PREDICTIONS_FORMAT = 1


class ExportWeights(Callback):
    """Saves the module's `model` as a plain state dict when `fit` ends.

    Args:
        path: The file; by default `weights.pt` in the run's log folder.
        overwrite: Replace an existing file.

    Raises:
        InputError: When `fit` starts, if the file exists and `overwrite` is false.
    """

    def __init__(self, path: str | Path | None = None, overwrite: bool = False) -> None:
        self._given_path, self._overwrite = path, overwrite

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._path = Path(self._given_path or log_folder(trainer) / "weights.pt").expanduser()
        if stage == "fit" and self._path.exists() and not self._overwrite:
            raise InputError(
                f"{self._path} exists: give ExportWeights another path, or overwrite: true."
            )

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        note = None
        if isinstance(pl_module, ClassifierModule):
            confirm_weights(pl_module)
            note = attack_note_of(pl_module)
        if trainer.is_global_zero and not getattr(trainer, "fast_dev_run", False):
            notes = {ATTACKS_KEY: note} if note else None
            save_weights(pl_module.get_submodule("model"), self._path, notes)
            rank_zero_info(f"Saved the weights as {self._path}")


class WritePredictions(BasePredictionWriter):
    """Writes `predictions.csv` in the run's log folder, or one such file for each rank."""

    def __init__(self) -> None:
        super().__init__(write_interval="epoch")

    def write_on_epoch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        predictions: Sequence[Any],
        batch_indices: Sequence[Any],
    ) -> None:
        table = io.StringIO()
        writer = csv.writer(table)
        writer.writerow(["index", "prediction", "confidence", "format_version"])
        for logits, indices in zip(predictions, batch_indices[0], strict=True):
            confidences, classes = logits.float().softmax(1).max(1)
            for row in zip(indices, classes.tolist(), confidences.tolist(), strict=True):
                writer.writerow([*row[:2], f"{row[2]:.4f}", PREDICTIONS_FORMAT])
        suffix = f"_rank{trainer.global_rank}" if trainer.world_size > 1 else ""
        path = log_folder(trainer) / f"predictions{suffix}.csv"
        write_text(path, table.getvalue())
        rank_zero_info(f"Saved the predictions as {path}")


def log_folder(trainer: Trainer) -> Path:
    return Path(trainer.log_dir or trainer.default_root_dir)
