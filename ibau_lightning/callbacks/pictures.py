"""Shows δ and triggered images in TensorBoard."""

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.callbacks.scores import poisoned_data

_EXAMPLES = 8
_SHOWN_HEIGHT = 96


class TriggerPictures(Callback):
    """Logs δ after each round and, with a `PoisonedDataModule`, clean and triggered examples."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = poisoned_data(trainer)
        if data and data.attacks:
            clean = next(data.scoring_set.batches(_EXAMPLES))[0]
            rows = [clean, *(attack.trigger(clean) for attack in data.attacks)]
            _show(
                trainer, "triggered_images", torch.cat([torch.cat(list(row), 2) for row in rows], 1)
            )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        delta = getattr(pl_module, "delta", None)
        if delta is not None:
            _show(trainer, "delta", visible(delta))


def visible(delta: Tensor) -> Tensor:
    """δ on mid grey, stretched to full contrast."""
    return 0.5 + delta / (2 * delta.abs().max()).clamp(min=1e-12)


def displayable(image: Tensor) -> Tensor:
    """Three channels, enlarged without smoothing."""
    image = image[:3] if len(image) >= 3 else image[:1].expand(3, -1, -1)
    zoom = max(1, _SHOWN_HEIGHT // image.shape[1])
    return F.interpolate(image[None].float().cpu(), scale_factor=zoom)[0].clamp(0, 1)


def _show(trainer: Trainer, tag: str, image: Tensor) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(tag, displayable(image), trainer.global_step)
