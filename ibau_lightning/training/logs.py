"""Writes to the Trainer's loggers: one row for each step that is logged, and the run's settings."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

Values = Mapping[str, Tensor | float]


class LogRows(Callback):
    """Gathers the losses and scores of a fit, and writes those of one step as one row.

    A row's step is the number of steps taken. There is a row for the scores before the first step,
    one every `log_every_n_steps` with the mean losses since the last, and one after each epoch.
    Lightning would give the losses, the validation and each callback rows of their own.
    """

    def __init__(self) -> None:
        self._pending: dict[str, list[Tensor | float]] = defaultdict(list)
        self._is_due = False

    def add(self, values: Values, is_due: bool) -> None:
        for name, value in values.items():
            self._pending[name].append(value.detach() if isinstance(value, Tensor) else value)
        self._is_due |= is_due

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._pending.clear()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # Not at the end of the batch before, since validation and an epoch's scores follow that.
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self._is_due or (every and trainer.global_step % every == 0):
            self._write(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer)

    def _write(self, trainer: Trainer) -> None:
        means = {name: float(sum(values)) / len(values) for name, values in self._pending.items()}
        self._pending.clear()
        self._is_due = False
        if means:
            _write_row(trainer, means | {"epoch": trainer.current_epoch})


def log_values(trainer: Trainer, values: Values, *, this_step: bool = False) -> None:
    """Adds `values` to the next row. With `this_step`, that row is written before the next step."""
    if not trainer.loggers:
        return
    rows = [each for each in trainer.callbacks if isinstance(each, LogRows)]  # type: ignore[attr-defined]
    if rows:
        rows[0].add(values, this_step)
    else:  # The module is not one of ours.
        _write_row(trainer, {name: float(value) for name, value in values.items()})


def log_settings(trainer: Trainer, settings: Mapping[str, Any]) -> None:
    """Writes flat, plain `settings` to `hparams.yaml`, and to TensorBoard's HParams tab."""
    for logger in trainer.loggers if trainer.is_global_zero else ():
        if not isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(dict(settings))
            continue
        from torch.utils.tensorboard.summary import hparams  # Slow to import.

        logger.hparams.update(settings)  # type: ignore[union-attr]
        # Without a list of columns, TensorBoard shows every run's settings beside the last value
        # of every chart. `log_hyperparams` would write one, and the first run's would hide others.
        shown = {k: v if isinstance(v, int | float) else str(v) for k, v in settings.items()}
        logger.experiment.file_writer.add_summary(hparams(shown, {})[1])


def chart_of(name: str) -> str:
    """Returns the tag under which TensorBoard shows `name`. Its first part is a group of charts."""
    words = set(name.split("_"))
    for word, group in (
        ("acc", "accuracy"),
        ("asr", "attack"),
        ("ra", "attack"),
        ("loss", "losses"),
        ("norm", "norms"),
    ):
        if word in words:
            return f"{group}/{name}"
    return f"run/{name}"


def _write_row(trainer: Trainer, row: dict[str, float]) -> None:
    for logger in trainer.loggers:
        grouped = isinstance(logger, TensorBoardLogger)
        named = {chart_of(name): value for name, value in row.items()} if grouped else row
        logger.log_metrics(named, step=trainer.global_step)
        logger.save()
