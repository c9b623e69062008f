"""The default inner problem: one search, over a list of perturbation spaces."""

from ibau_lightning.search.additive import Colour, Faint, Natural, Patch
from ibau_lightning.search.imprint import Imprint
from ibau_lightning.search.search import MultiStartSearch, SpaceSearch
from ibau_lightning.search.space import Space
from ibau_lightning.search.splice import Splice
from ibau_lightning.search.unlearning import AnchoredLoss
from ibau_lightning.search.warp import Warp

__all__ = [
    "AnchoredLoss",
    "Colour",
    "Faint",
    "Imprint",
    "MultiStartSearch",
    "Natural",
    "Patch",
    "Space",
    "SpaceSearch",
    "Splice",
    "Warp",
]
