"""Shows δ and triggered images in TensorBoard."""

from itertools import islice

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.callbacks.scores import poisoned_data
from ibau_lightning.minimax.problem import UNTARGETED
from ibau_lightning.modules.defence import DefenceModule, predicted_under
from ibau_lightning.modules.ibau import IBAUModule, bank_of

_EXAMPLES = 8
_SHOWN_HEIGHT = 96
_MOST_TILES, _TILES_ACROSS = 48, 4  # With more across, TensorBoard's thumbnail blurs the captions.
_CAPTION_HEIGHT = 20


class TriggerPictures(Callback):
    """Shows the defence's perturbations δ, and the real trigger, in TensorBoard.

    After each round, the image `delta` shows the best additive δ of each target class under that
    class's number, the most suspicious first. A δ that has no target is captioned with the class to
    which it sends most images. With a `PoisonedDataModule`, `triggered_images` shows clean and
    triggered examples.
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = poisoned_data(trainer)
        if data and data.attacks:
            clean = next(data.scoring_set.batches(_EXAMPLES))[0]
            rows = [clean, *(attack.trigger(clean) for attack in data.attacks)]
            _show(
                trainer, "triggered_images", torch.cat([torch.cat(list(row), 2) for row in rows], 1)
            )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and (tiles := captioned_deltas(pl_module)):
            from torchvision.utils import make_grid  # Slow to import.

            sheet = [_captioned(visible(delta), caption) for caption, delta in tiles.items()]
            _show(trainer, "delta", make_grid(sheet, _TILES_ACROSS, padding=4, pad_value=1))


def captioned_deltas(module: LightningModule) -> dict[str, Tensor]:
    """Returns the module's δ to show, by their captions."""
    bank = bank_of(module) if isinstance(module, IBAUModule) else None
    tiles: dict[str, Tensor] = {}
    if bank is not None:
        bank = bank.take(bank.are("additive"))
        bank = bank.take(bank.weights.argsort(descending=True, stable=True))
        for target, delta in zip(bank.targets.tolist(), bank.deltas, strict=True):
            tiles.setdefault("any class" if target == UNTARGETED else f"class {target}", delta)
    elif (delta := getattr(module, "delta", None)) is not None:
        caption = "delta"
        if isinstance(module, DefenceModule):  # Its ascent had no target, so look where it leads.
            counts = predicted_under(module, delta).bincount()
            caption = f"class {int(counts.argmax())}: {float(counts.max() / counts.sum()):.0%}"
        tiles[caption] = delta
    return dict(islice(tiles.items(), _MOST_TILES))


def visible(delta: Tensor) -> Tensor:
    """δ on mid grey, stretched to full contrast."""
    return 0.5 + delta / (2 * delta.abs().max()).clamp(min=1e-12)


def displayable(image: Tensor) -> Tensor:
    """Three channels, enlarged without smoothing."""
    image = image[:3] if len(image) >= 3 else image[:1].expand(3, -1, -1)
    zoom = max(1, _SHOWN_HEIGHT // image.shape[1])
    return F.interpolate(image[None].float().cpu(), scale_factor=zoom)[0].clamp(0, 1)


def _captioned(image: Tensor, caption: str) -> Tensor:
    image = displayable(image)
    image = F.pad(image, (0, max(0, _SHOWN_HEIGHT - image.shape[2])), value=1)
    strip = Image.new("RGB", (image.shape[2], _CAPTION_HEIGHT), "white")
    ImageDraw.Draw(strip).text((2, 1), caption, fill="black", font_size=15)
    return torch.cat([torch.from_numpy(np.array(strip)).permute(2, 0, 1) / 255, image], 1)


def _show(trainer: Trainer, tag: str, image: Tensor) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(tag, displayable(image), trainer.global_step)
