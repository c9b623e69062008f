"""The spaces that cleaning and the audit search unless they are given others."""

from ibau_lightning.search.additive import Colour, Faint, Natural, Patch
from ibau_lightning.search.imprint import Imprint
from ibau_lightning.search.space import Space
from ibau_lightning.search.splice import Splice
from ibau_lightning.search.warp import Warp


def usual_spaces() -> list[Space]:
    return [Patch(), Faint(), Natural(), Colour(), Warp(), Splice(), Imprint()]
