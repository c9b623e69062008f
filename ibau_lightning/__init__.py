"""Remove backdoors from image classifiers with I-BAU, on PyTorch Lightning."""

from ibau_lightning.errors import BackdoorMayRemainWarning, InputError
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.modules.victim import VictimModule
from ibau_lightning.moved import keep_old_paths as _keep_old_paths
from ibau_lightning.version import __version__
from ibau_lightning.weights.loading import load_weights
from ibau_lightning.workflows.audit import audit
from ibau_lightning.workflows.clean import clean

_keep_old_paths()

__all__ = [
    "BackdoorMayRemainWarning",
    "IBAUModule",
    "InputError",
    "PoisonedDataModule",
    "VictimModule",
    "__version__",
    "audit",
    "clean",
    "load_weights",
]
