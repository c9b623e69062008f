"""Algorithm 1 as printed: δ from zero by projected ascent, then one plain step along ∇ψ.

H is estimated on batches of 100. The numbers of rounds and of inner steps, and the outer learning
rate, are our choices.
"""

from functools import partial

import torch

from ibau_lightning.minimax import FixedPoint, GradientAscent, IndirectTerm, PerturbedCrossEntropy
from ibau_lightning.recipes.recipe import Recipe


def _indirect_term() -> IndirectTerm:
    """Five terms of the fixed-point series in every outer step, without any safeguard."""
    solver = FixedPoint(iterations=5, step_size=0.1, guard=False)
    return IndirectTerm(solver=solver, steps=None, limit=None)


ALGORITHM_1 = Recipe(
    rounds=30,
    steps_per_round=1,
    search=partial(GradientAscent, steps=10, step_size=0.1),
    loss=PerturbedCrossEntropy,
    indirect=_indirect_term,
    optimizer=partial(torch.optim.SGD, lr=0.001, momentum=0),
    scheduler=partial(torch.optim.lr_scheduler.ConstantLR, factor=1.0),
    max_accuracy_drop=None,
)
