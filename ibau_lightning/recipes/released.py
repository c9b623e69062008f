"""One round of the procedure in the authors' released code, with its CIFAR-10 settings."""

from dataclasses import replace
from functools import partial

import torch

from ibau_lightning.minimax import GradientAscent, PerturbedCrossEntropy
from ibau_lightning.recipes.algorithm1 import ALGORITHM_1

RELEASED = replace(
    ALGORITHM_1,
    rounds=1,
    steps_per_round=50,
    search=partial(
        GradientAscent,
        steps=50,
        step_size=10.0,
        clip=False,
        penalty=0.001,
        project_each_step=False,
        own_predictions=True,
        fixed_hessian_batch=True,
        in_order=True,
    ),
    loss=partial(PerturbedCrossEntropy, perturbed=1, clip=False, in_order=True),
    optimizer=partial(torch.optim.Adam, lr=0.001),
)
