"""The kinds of trigger that cleaning and the audit search for, and the default recipe's parts."""

from typing import Any

from ibau_lightning._compat.paths import moved_name
from ibau_lightning.search.additive import Colour, Faint, Natural, Patch
from ibau_lightning.search.imprint import Imprint
from ibau_lightning.search.space import Space
from ibau_lightning.search.splice import Splice
from ibau_lightning.search.warp import Warp


def __getattr__(name: str) -> Any:
    return moved_name(__name__, name)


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
