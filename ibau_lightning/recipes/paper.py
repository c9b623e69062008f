"""The paper's method: the authors' procedure, for the five rounds that are its default."""

from dataclasses import replace

from ibau_lightning.recipes.released import RELEASED

PAPER = replace(RELEASED, rounds=5)
