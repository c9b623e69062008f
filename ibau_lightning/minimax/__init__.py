"""The paper's mathematics in plain torch. These are parts that `IBAUModule` can be given."""

import importlib
from typing import Any

from ibau_lightning.minimax.ascent import GradientAscent
from ibau_lightning.minimax.balls import L2Ball, LinfBall, PixelRange
from ibau_lightning.minimax.indirect import IndirectTerm
from ibau_lightning.minimax.losses import PerturbedCrossEntropy
from ibau_lightning.minimax.solvers import ConjugateGradient, FixedPoint

# These build on this package, so they are imported only when asked for.
_ELSEWHERE = {"AnchoredLoss": "search", "MultiStartSearch": "search", "WhitenedMomentum": "optim"}


def __getattr__(name: str) -> Any:
    if name not in _ELSEWHERE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"ibau_lightning.{_ELSEWHERE[name]}"), name)


__all__ = [
    "AnchoredLoss",
    "ConjugateGradient",
    "FixedPoint",
    "GradientAscent",
    "IndirectTerm",
    "L2Ball",
    "LinfBall",
    "MultiStartSearch",
    "PerturbedCrossEntropy",
    "PixelRange",
    "WhitenedMomentum",
]
