"""The defences that a benchmark knows by name."""

from ibau_lightning import baselines
from ibau_lightning.modules.base import ClassifierModule
from ibau_lightning.modules.ibau import IBAUModule

CLASSES: dict[str, type[ClassifierModule]] = {
    "ibau": IBAUModule,
    "uap_training": baselines.UAPTraining,
    "neural_cleanse": baselines.NeuralCleanse,
    "deepinspect": baselines.DeepInspect,
    "tabor": baselines.TABOR,
    "fine_pruning": baselines.FinePruning,
    "nad": baselines.NAD,
    "dp": baselines.DPTraining,
    "finetune": baselines.FineTuning,
    "ft_sam": baselines.FTSAM,
    "sau": baselines.SAU,
    "anp": baselines.ANP,
    "d3": baselines.D3,
}
# The arguments of `IBAUModule` that each of its other names stands for.
EFFORTS = {"ibau_quick": "quick", "ibau_thorough": "thorough"}
RECIPES = {"ibau_paper": "paper", "ibau_algorithm1": "algorithm1", "ibau_released": "released"}
