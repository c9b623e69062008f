"""Times a defence, and records its scores after each round while the clock is paused."""

import copy
import time
from collections.abc import Sequence

import torch
from lightning import Callback, LightningModule, Trainer
from torch import nn
from torch.nn import functional as F

from ibau_lightning.attacks import Attack
from ibau_lightning.callbacks.scores import measure
from ibau_lightning.data.images import Images, Selection
from ibau_lightning.scoring import worst_asr

EFFECTIVE_ASR = 0.2
_IMAGES = 200


class Clock(Callback):
    """Starts when it is created, and pauses after each round to score a few images.

    Attributes:
        curve: At the start and for each round: `seconds`, `acc`, and the worst trigger's `asr`.
    """

    def __init__(self, module: LightningModule, images: Images, attacks: Sequence[Attack]) -> None:
        chosen = [torch.arange(min(_IMAGES, len(images)))]
        chosen += [each.applies_to(images.labels).nonzero()[: _IMAGES // 2, 0] for each in attacks]
        self._images, self._attacks = Selection(images, torch.cat(chosen).unique()), attacks
        self.curve = [self._point(module, 0.0)]
        self._started = time.perf_counter()

    def seconds(self) -> float:
        return round(time.perf_counter() - self._started, 2)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        seconds, paused = self.seconds(), time.perf_counter()
        self.curve.append(self._point(pl_module, seconds))
        self._started += time.perf_counter() - paused

    def _point(self, module: LightningModule, seconds: float) -> dict[str, float]:
        scores = measure(module, self._images, self._attacks)
        point = {"seconds": seconds, "acc": scores["acc"]}
        return point | ({"asr": worst_asr(scores)} if self._attacks else {})


def seconds_until_effective(curve: Sequence[dict[str, float]], final_asr: float) -> float | None:
    """The time from which ASR stays under 20%, or None if the final ASR is not under it.

    The curve is measured on few images, and `final_asr` on the whole scoring set.
    """
    if final_asr >= EFFECTIVE_ASR or not curve:
        return None
    working = [index for index, point in enumerate(curve[:-1]) if point["asr"] >= EFFECTIVE_ASR]
    return curve[max(working, default=-1) + 1]["seconds"]


def plain_pass_seconds(model: nn.Module, images: Images) -> float:
    """The unit of time: one float32 forward and backward pass over `images`, 100 at a time."""
    model, batches = copy.deepcopy(model).eval(), list(images.batches(100))
    F.cross_entropy(model(batches[0][0]), batches[0][1]).backward()  # Warms the kernels up.
    started = time.perf_counter()
    for pixels, labels in batches:
        model.zero_grad()
        F.cross_entropy(model(pixels), labels).backward()
    return time.perf_counter() - started
