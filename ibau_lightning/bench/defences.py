"""The defences that a benchmark knows by name."""

from typing import Any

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
EFFORTS = {"ibau_quick": "quick", "ibau_thorough": "thorough"}


def _part(path: str, **arguments: Any) -> dict[str, Any]:
    return {"class_path": path, "init_args": arguments}


_AS_IN_THE_PAPER = {
    "indirect": _part(
        "IndirectTerm",
        solver=_part("FixedPoint", iterations=5, step_size=0.1, guard=False),
        steps=None,
        limit=None,
    ),
    "scheduler": _part("torch.optim.lr_scheduler.ConstantLR", factor=1.0),
    "max_accuracy_drop": None,
}
# The arguments of the configs with these names, which are not installed with the package.
RECIPES: dict[str, dict[str, Any]] = {
    "ibau_algorithm1": {
        **_AS_IN_THE_PAPER,
        "rounds": 30,
        "steps_per_round": 1,
        "search": _part("GradientAscent", steps=10, step_size=0.1),
        "ball": _part("L2Ball", radius=10),
        "loss": _part("PerturbedCrossEntropy"),
        "optimizer": _part("torch.optim.SGD", lr=0.001, momentum=0),
    },
    "ibau_released": {
        **_AS_IN_THE_PAPER,
        "rounds": 1,
        "steps_per_round": 50,
        "search": _part(
            "GradientAscent",
            steps=50,
            step_size=10.0,
            optimizer="torch.optim.SGD",
            clip=False,
            penalty=0.001,
            project_each_step=False,
            own_predictions=True,
            fixed_hessian_batch=True,
            in_order=True,
        ),
        "loss": _part("PerturbedCrossEntropy", perturbed=1, clip=False, in_order=True),
        "optimizer": _part("torch.optim.Adam", lr=0.001),
    },
}
