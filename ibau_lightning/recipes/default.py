"""Our own method, which `unlearning/` implements."""

from ibau_lightning.efforts import Effort
from ibau_lightning.recipes.recipe import Recipe
from ibau_lightning.unlearning.settings import EFFORTS


def default_recipe(effort: Effort) -> Recipe:
    settings = EFFORTS[effort]
    return Recipe(
        rounds=settings.rounds,
        steps_per_round=settings.steps_per_round,
        search=settings.search,
        loss=settings.loss,
        optimizer=settings.optimizer,
        full_rate_share=settings.full_rate_share,
        held_out=settings.held_out,
    )
