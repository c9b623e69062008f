"""The minimax in plain torch. These are the parts that `IBAUModule` can be given."""

from ibau_lightning.minimax.ascent import GradientAscent
from ibau_lightning.minimax.balls import L2Ball, LinfBall, PixelRange
from ibau_lightning.minimax.indirect import IndirectTerm
from ibau_lightning.minimax.losses import AnchoredLoss, PerturbedCrossEntropy
from ibau_lightning.minimax.multistart import MultiStartSearch
from ibau_lightning.minimax.solvers import ConjugateGradient, FixedPoint
from ibau_lightning.optim.whitening import WhitenedMomentum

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
