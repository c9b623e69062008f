"""The paper's method, in the most dependable form that we found.

It keeps the paper's H on true labels, universal δ in the ℓ2 ball of radius 10, and the implicit
hypergradient in every outer step. docs/paper.md lists each departure from the authors' code,
which is the recipe "released".
"""

from functools import partial

import torch

from ibau_lightning.minimax import FixedPoint, IndirectTerm, PerturbedCrossEntropy, ReplayedAscent
from ibau_lightning.recipes.recipe import Recipe


def _indirect_term() -> IndirectTerm:
    """The authors' fixed-point series, cut to two terms and to the norm of the direct term."""
    solver = FixedPoint(iterations=2, step_size=0.1, guard=False)
    return IndirectTerm(solver=solver, steps=None, limit=1.0)


PAPER = Recipe(
    rounds=20,
    steps_per_round=12,
    search=ReplayedAscent,
    loss=partial(PerturbedCrossEntropy, batch_size=40, perturbed=4, clip=False),
    indirect=_indirect_term,
    optimizer=partial(torch.optim.Adam, lr=0.0003, betas=(0.9, 0.95)),
    max_accuracy_drop=None,
    full_rate_share=0.5,
)
