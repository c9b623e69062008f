"""The defences that I-BAU is compared with.

Each is a LightningModule that is used as `IBAUModule` is. All but `DPTraining` need clean images.
"""

from ibau_lightning.baselines.anp import ANP
from ibau_lightning.baselines.d3 import D3
from ibau_lightning.baselines.deepinspect import DeepInspect
from ibau_lightning.baselines.dp import DPTraining
from ibau_lightning.baselines.fine_pruning import FinePruning
from ibau_lightning.baselines.finetune import FineTuning
from ibau_lightning.baselines.ft_sam import FTSAM
from ibau_lightning.baselines.nad import NAD
from ibau_lightning.baselines.neural_cleanse import NeuralCleanse
from ibau_lightning.baselines.sau import SAU
from ibau_lightning.baselines.tabor import TABOR
from ibau_lightning.baselines.uap_training import UAPTraining

__all__ = [
    "ANP",
    "D3",
    "FTSAM",
    "NAD",
    "SAU",
    "TABOR",
    "DPTraining",
    "DeepInspect",
    "FinePruning",
    "FineTuning",
    "NeuralCleanse",
    "UAPTraining",
]
