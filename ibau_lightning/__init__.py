"""Remove backdoors from image classifiers with I-BAU, on PyTorch Lightning."""

import sys

# `python -m` puts the current folder first on the path, where a file that came with the suspect
# would stand in for any package below.
if sys.argv[:1] == ["-m"] and not sys.flags.safe_path:  # noqa: SIM102
    if sys.orig_argv[-len(sys.argv)].removesuffix(".__main__").endswith(__name__):
        del sys.path[0]

from ibau_lightning._compat.paths import keep_old_paths as _keep_old_paths
from ibau_lightning.errors import BackdoorMayRemainWarning, InputError
from ibau_lightning.local_modules import inherit_named_modules as _inherit_named_modules
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.modules.victim import VictimModule
from ibau_lightning.version import __version__
from ibau_lightning.weights.loading import load_weights
from ibau_lightning.workflows.audit import audit
from ibau_lightning.workflows.clean import clean
from ibau_lightning.workflows.scan import scan

_keep_old_paths()
_inherit_named_modules()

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
    "scan",
]
