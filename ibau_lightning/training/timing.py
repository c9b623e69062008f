"""Says how long a run will take, and how much of it is left."""

import time
from collections.abc import Callable
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from ibau_lightning.minimax.hypergradient import joined_gradient
from ibau_lightning.models.classifier import Classifier, evaluating


def seconds_per_image(classifier: Classifier, pixels: Tensor) -> float:
    """For a forward and a backward pass. The first of two only warms the kernels up."""
    trained = [weight for weight in classifier.network.parameters() if weight.requires_grad]
    with evaluating(classifier.network), torch.enable_grad():
        for _ in range(2):
            started = time.perf_counter()
            logits = classifier(pixels.clone().requires_grad_())
            joined_gradient(logits.sum(), trained)[0].item()  # Waits for the device.
    return (time.perf_counter() - started) / len(pixels)


def spoken(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds" if seconds >= 1.5 else "a second"


class TimeLeft(Callback):
    """Lightning's bar counts one round, so the whole run's time goes beside it.

    Args:
        images_left: The passes of one image that the run still has to make.
        forecast: The seconds that those will take.
    """

    def __init__(self, images_left: Callable[[], float], forecast: Callable[[], float]) -> None:
        self._images_left, self._forecast = images_left, forecast

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        rank_zero_info(f"Unlearning will take about {spoken(self._forecast())}.")
        self._started, self._planned = time.perf_counter(), self._images_left()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *step: Any) -> None:
        left = self._images_left()
        if trainer.progress_bar_callback and left < self._planned:
            seconds = (time.perf_counter() - self._started) * left / (self._planned - left)
            trainer.progress_bar_metrics["left"] = spoken(seconds)  # type: ignore[assignment]
