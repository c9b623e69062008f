"""NAD (Li et al., 2021): neural attention distillation."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.baselines.base import Baseline
from ibau_lightning.baselines.learner import Learner
from ibau_lightning.errors import require_not_negative, require_positive
from ibau_lightning.minimax.hypergradient import assign_gradient
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.models.features import check_feature_maps, outputs_of, stage_ends
from ibau_lightning.modules.base import eager_classifier_of
from ibau_lightning.tuned.tuning import tune

_STAGES = 3
_CUTOUT_SHARE = 0.1
_FIRST_BETA, _LATER_BETA = 500.0, 1000.0
# After 2 of 20 epochs the rate falls to a tenth.
_FAST_SHARE = 0.1


class NAD(Baseline):
    """Neural attention distillation (Li et al., 2021).

    It fine-tunes a copy as the teacher, and then trains the suspect to match the teacher's
    attention maps. By default each takes 20 rounds of SGD, at 0.1 for two and then at 0.01.

    Args:
        model: The suspect network, which returns logits.
        teacher_rounds: The rounds of the teacher's training, which precede the first step.
        beta: The weight of each layer's attention loss; by default 500 for the first, then 1,000.
        layers: The names of the modules whose outputs are compared; by default the ends of the last
            three stages.
        **options: The arguments that all baselines share, such as `rounds` and `optimizer`.

    Raises:
        InputError: If an argument is out of range. In `fit`, if a layer gives no feature map.
    """

    _usual_rounds = 20
    _usual_optimizer = partial(
        torch.optim.SGD, lr=0.1, momentum=0.9, weight_decay=1e-4, nesterov=True
    )

    def __init__(
        self,
        model: nn.Module,
        *,
        teacher_rounds: int = 20,
        beta: float | None = None,
        layers: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        require_positive(teacher_rounds=teacher_rounds)
        require_not_negative(beta=beta or 0)
        super().__init__(model, **options)
        self._teacher_rounds, self._beta, self._layers = teacher_rounds, beta, layers

    def on_fit_start(self) -> None:
        super().on_fit_start()
        plain, probe = eager_classifier_of(self), self._fit.probe()
        self._compared = self._layers or stage_ends(plain, probe)[-_STAGES:]
        check_feature_maps(plain, probe, self._compared)
        by_depth = [_FIRST_BETA] + [_LATER_BETA] * (len(self._compared) - 1)
        self._betas = by_depth if self._beta is None else [self._beta] * len(by_depth)
        self._teacher: Classifier | None = None
        # With hooks in place, tuning leaves the layers as they are.
        with outputs_of(plain.network, self._compared):
            self._learner = Learner(plain, probe, self._tuned)

    def on_fit_end(self) -> None:
        self._teacher = None
        super().on_fit_end()

    def _rate_share(self, progress: float) -> float:
        return 1 if progress < _FAST_SHARE else 0.1

    def _begin_round(self, problem: Problem) -> None:
        if self._progress.step:
            return
        learner = Learner(self._copy(), self._fit.probe(), self._tuned)
        steps = self._teacher_rounds * self._schedule.steps_per_round
        optimizer = self._make_optimizer(learner.parameters)
        scheduler = self._scheduler(optimizer, steps, hold=1 / 3)
        for seed in problem.shuffled(steps).tolist():
            generator = torch.Generator(self.device)  # Seeds this step's dropout.
            generator.manual_seed(problem.generator.initial_seed() * 7 % 2**62 + seed)
            _, gradient = learner.gradient(*self._batch(problem), generator)
            assign_gradient(learner.parameters, gradient)
            optimizer.step()
            scheduler.step()
        self._progress.method = {"teacher": dict(learner.network.state_dict())}

    def _update(self, problem: Problem) -> Tensor:
        teacher = self._teacher = self._teacher or self._load_teacher()
        with (
            outputs_of(self._learner.network, self._compared) as own,
            outputs_of(teacher.network, self._compared) as taught,
        ):

            def distilling(logits: Tensor, labels: Tensor, pixels: Tensor) -> Tensor:
                with torch.no_grad():
                    teacher(pixels)
                return F.cross_entropy(logits, labels) + sum(
                    beta * F.mse_loss(attention(own[name]), attention(taught[name]))
                    for name, beta in zip(self._compared, self._betas, strict=True)
                )

            batch = self._batch(problem)
            loss, gradient = self._learner.gradient(*batch, problem.generator, distilling)
        self._fit.descend(gradient)
        return loss

    def _batch(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """With a small square cut out of each image, as in NAD's preprocessing."""
        pixels, labels = super()._batch(problem)
        near = [
            (torch.arange(side, device=self.device) / side - problem.uniform(len(pixels), 1)).abs()
            < _CUTOUT_SHARE / 2
            for side in pixels.shape[2:]
        ]
        return pixels * ~(near[0][:, None, :, None] & near[1][:, None, None, :]), labels

    def _copy(self) -> Classifier:
        plain = eager_classifier_of(self)
        return replace(plain, network=copy.deepcopy(plain.network).eval())

    def _load_teacher(self) -> Classifier:
        teacher = self._copy()
        teacher.network.load_state_dict(self._progress.method["teacher"])
        with outputs_of(teacher.network, self._compared):
            return tune(teacher, self._fit.probe()) if self._tuned else teacher


def attention(features: Tensor) -> Tensor:
    """Where a layer is active: its squares summed over the channels, at unit length."""
    return F.normalize(features.square().sum(1, dtype=torch.float32).flatten(1))
