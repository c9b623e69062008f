"""The paper's mathematics in plain torch. These are parts that `IBAUModule` can be given."""

from typing import Any

from ibau_lightning._compat.paths import moved_name
from ibau_lightning.minimax.ascent import GradientAscent
from ibau_lightning.minimax.balls import L2Ball, LinfBall, PixelRange
from ibau_lightning.minimax.indirect import IndirectTerm
from ibau_lightning.minimax.losses import PerturbedCrossEntropy
from ibau_lightning.minimax.replay import ReplayedAscent
from ibau_lightning.minimax.solvers import ConjugateGradient, FixedPoint


def __getattr__(name: str) -> Any:
    return moved_name(__name__, name)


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
    "ReplayedAscent",
    "WhitenedMomentum",
]
