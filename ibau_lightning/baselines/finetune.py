"""Plain fine-tuning."""

from functools import partial

import torch
from torch import Tensor

from ibau_lightning.baselines.base import Baseline
from ibau_lightning.minimax.problem import Problem


class FineTuning(Baseline):
    """Goes on training on the clean images, by SGD at 0.01 for 50 rounds."""

    _usual_rounds = 50
    _usual_optimizer = partial(torch.optim.SGD, lr=0.01, momentum=0.9, weight_decay=5e-4)

    def _update(self, problem: Problem) -> Tensor:
        return self._learn(problem, *self._batch(problem))
