"""The recipes: named sets of parts for `IBAUModule`, one in each file."""

from typing import Literal

from ibau_lightning.efforts import Effort, require_effort
from ibau_lightning.errors import InputError
from ibau_lightning.recipes.algorithm1 import ALGORITHM_1
from ibau_lightning.recipes.default import default_recipe
from ibau_lightning.recipes.paper import PAPER
from ibau_lightning.recipes.recipe import Recipe
from ibau_lightning.recipes.released import RELEASED
from ibau_lightning.unlearning.settings import EFFORTS

RecipeName = Literal["default", "paper", "algorithm1", "released"]


def recipe_named(name: RecipeName, effort: Effort, batch_scale: int = 1) -> Recipe:
    """Returns that recipe. Only the default has efforts and a batch scale."""
    require_effort(effort)
    recipes = {
        "default": default_recipe(EFFORTS[effort].with_batch_scale(batch_scale)),
        "paper": PAPER,
        "algorithm1": ALGORITHM_1,
        "released": RELEASED,
    }
    if not isinstance(name, str) or name not in recipes:
        raise InputError(f"recipe={name!r} is not allowed: give one of {', '.join(recipes)}.")
    return recipes[name]
