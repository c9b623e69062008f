"""Our own method, which `unlearning/` implements."""

from functools import partial

from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.recipes.recipe import Recipe
from ibau_lightning.unlearning.bank import SpaceSearch
from ibau_lightning.unlearning.loss import AnchoredLoss
from ibau_lightning.unlearning.settings import Settings


def default_recipe(settings: Settings) -> Recipe:
    return Recipe(
        rounds=4,
        steps_per_round=settings.steps_per_round,
        search=partial(SpaceSearch, blind_share=settings.per_class_share),
        loss=partial(
            AnchoredLoss,
            batch_size=settings.batch_size,
            perturbed=settings.perturbed,
            label_share=settings.label_share,
            noise_share=settings.noise_share,
            denial=settings.denial,
            fading=settings.fading,
        ),
        optimizer=partial(
            WhitenedMomentum,
            lr=settings.lr,
            damping=settings.damping,
            tilt=settings.tilt,
        ),
        held_out=settings.held_out,
    )
