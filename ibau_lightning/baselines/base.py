"""What the baselines share: one gradient step on a batch of clean images."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from ibau_lightning.baselines.augmentation import cropped, flipped, mirrors_keep_meaning
from ibau_lightning.baselines.learner import Learner
from ibau_lightning.errors import InputError, require_positive
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.modules.base import OptimizerFactory, SchedulerFactory, eager_classifier_of
from ibau_lightning.modules.defence import DefenceModule


class Baseline(DefenceModule, ABC):
    """A defence that repairs `model`, in place, given a loader of clean images.

    Args:
        model: The suspect network, which returns logits.
        weights: A file to load into it first, read by `load_weights`.
        mean: The mean of each channel, if the network takes normalised images.
        std: The standard deviation of each channel, which goes with `mean`.
        rounds: The number of rounds, each of which is one of Lightning's epochs. By default it is
            the number that the method's paper takes.
        steps_per_round: The steps in a round. The default is one pass over 5,000 images.
        batch_size: The images in a step, over all devices.
        shift: Shift the images at random, by up to an eighth of their side.
        flip: Mirror the images at random. With None they are mirrored only if the suspect still
            recognises mirrored images, which excludes most digits and road signs.
        optimizer: Makes the optimizer from the parameters; by default the method's own.
        scheduler: Makes the scheduler, which steps with the optimizer; by default the method's
            own, stretched over all steps.
        tuned: Run the network in the fastest way that gives the same logits.
    """

    _usual_rounds: ClassVar[int]
    _usual_optimizer: ClassVar[OptimizerFactory]
    _in_train_mode: ClassVar[bool] = True

    def __init__(
        self,
        model: nn.Module,
        *,
        weights: str | Path | None = None,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        rounds: int | None = None,
        steps_per_round: int = 50,
        batch_size: int = 100,
        shift: bool = True,
        flip: bool | None = None,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        tuned: bool = True,
    ) -> None:
        require_positive(batch_size=batch_size)
        super().__init__(
            model,
            weights=weights,
            mean=mean,
            std=std,
            rounds=self._usual_rounds if rounds is None else rounds,
            steps_per_round=steps_per_round,
            optimizer=optimizer or type(self)._usual_optimizer,
            scheduler=scheduler,
            max_accuracy_drop=None,
            tuned=tuned,
        )
        self._batch_size, self._shift, self._flip = batch_size, shift, flip

    def on_fit_start(self) -> None:
        if self._in_train_mode and self._batch_size < 2 * self.trainer.world_size:
            raise InputError(
                f"batch_size={self._batch_size} is too small for BatchNorm in train mode: give at "
                "least two images for each device."
            )
        super().on_fit_start()
        with evaluating(self.model):
            unstated = self._flip is None
            self._flips = (
                mirrors_keep_meaning(self._fit.original, self._fit.images)
                if unstated
                else self._flip
            )
        if self._in_train_mode:
            self._learner = Learner(eager_classifier_of(self), self._fit.probe(), self._tuned)

    def on_fit_end(self) -> None:
        vars(self).pop("_learner", None)
        super().on_fit_end()

    def _take_step(self) -> None:
        fit = self._fit
        problem = fit.problem()
        if fit.between_rounds:
            self._begin_round(problem)
        if not fit.progress.no_trigger_found:
            fit.log({"loss": self._update(problem)})

    def _scheduler(self, optimizer: Optimizer, total_steps: int, hold: float) -> LRScheduler:
        if self._make_scheduler:
            return super()._scheduler(optimizer, total_steps, hold)
        return LambdaLR(optimizer, lambda step: self._rate_share(min(1, step / total_steps)))

    def _rate_share(self, progress: float) -> float:
        """Of the optimizer's rate, as `progress` runs from 0 to 1. Most methods take a cosine."""
        return (1 + math.cos(math.pi * progress)) / 2

    def _begin_round(self, problem: Problem) -> None:
        """What it finds belongs in `_fit.state`, which checkpoints keep."""

    @abstractmethod
    def _update(self, problem: Problem) -> Tensor:
        """Take one step, and return its loss."""

    def _batch(self, problem: Problem) -> tuple[Tensor, Tensor]:
        pixels, labels = problem.draw(self._batch_size)
        pixels = cropped(problem, pixels) if self._shift else pixels
        return flipped(problem, pixels) if self._flips else pixels, labels

    def _learn(self, problem: Problem, pixels: Tensor, labels: Tensor) -> Tensor:
        """One step of ordinary training."""
        loss, gradient = self._learner.gradient(pixels, labels, problem.generator)
        self._fit.descend(gradient)
        return loss
