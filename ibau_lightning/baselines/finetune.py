"""Plain fine-tuning."""

from functools import partial

import torch
from torch import Tensor

from ibau_lightning.baselines.base import Baseline
from ibau_lightning.minimax.problem import Problem


class FineTuning(Baseline):
    """Plain fine-tuning on the clean images, by default for 50 rounds of SGD at 0.01.

    Raises:
        InputError: If an argument is out of range.

    Example:
        >>> module = FineTuning(model, rounds=5)
        >>> lightning.Trainer().fit(module, clean_loader)
    """

    _usual_rounds = 50
    _usual_optimizer = partial(torch.optim.SGD, lr=0.01, momentum=0.9, weight_decay=5e-4)

    def _update(self, problem: Problem) -> Tensor:
        return self._learn(problem, *self._batch(problem))
