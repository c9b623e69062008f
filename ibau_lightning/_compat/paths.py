"""Keeps the import paths of modules that have moved, without loading them until they are used."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NOW_AT = {
    "bench.former": "_compat.bench_cells",
    "data.datamodule": "modules.datamodule",
    "data.pictures": "data.image_files",
    "evidence.aftermath": "evidence.nearby",
    "evidence.contest": "evidence.inversion",
    "minimax.multistart": "unlearning.bank",
    "minimax.whitening": "optim.whitening",
    "models.kernels": "tuned.kernels",
    "models.new_heads": "intake.new_heads",
    "models.pickles": "weights.pickles",
    "models.precision": "tuned.precision",
    "models.registry": "intake.registry",
    "models.rewrite": "tuned.rewrite",
    "models.torch_files": "weights.torch_files",
    "models.tuning": "tuned.tuning",
    "models.weight_files": "weights.files",
    "models.weight_keys": "weights.keys",
    "models.weights": "weights.loading",
    "modules.budget": "unlearning.budget",
    "modules.guard": "training.guard",
    "modules.migration": "_compat.checkpoints",
    "modules.muon": "optim.muon",
    "modules.pruning": "training.pruning",
    "modules.recipes": "unlearning.settings",
    "modules.resuming": "training.resuming",
    "modules.support": "training.support",
    "modules.sync_batch_norm": "training.sync_batch_norm",
    "modules.timing": "training.timing",
    "moved": "_compat.paths",
    "optim.stepwise": "optim.batched",
    "search.broad": "unlearning.per_class",
    "search.clutter": "unlearning.augmentation",
    "search.search": "unlearning.bank",
    "search.unlearning": "unlearning.loss",
    "workflows.bench": "bench.runner",
    "workflows.bench_clock": "bench.clock",
    "workflows.bench_defences": "bench.defences",
    "workflows.bench_plan": "bench.plan",
    "workflows.bench_results": "bench.results",
    "workflows.class_order": "intake.class_order",
    "workflows.cleaning": "workflows.job",
    "workflows.parser_errors": "intake.parser_errors",
    "workflows.preprocessing": "intake.preprocessing",
    "workflows.preprocessing_search": "intake.preprocessing_search",
    "workflows.specs": "intake.specs",
    "workflows.start_checks": "intake.start_checks",
    "workflows.suspect": "intake.suspect",
    "workflows.user_data": "intake.user_data",
}
# A name that was also renamed is given as module:name.
_NAMES_NOW_AT = {
    "minimax.AnchoredLoss": "unlearning.loss",
    "minimax.MultiStartSearch": "unlearning.bank",
    "minimax.WhitenedMomentum": "optim",
    "minimax.losses.AnchoredLoss": "unlearning.loss",
    "minimax.problem.Candidates": "unlearning.candidates",
    "search.AnchoredLoss": "unlearning.loss",
    "search.MultiStartSearch": "unlearning.bank",
    "search.SpaceSearch": "unlearning.bank",
    "search.space.Leads": "search.space:InvertedTriggers",
    "search.space.PictureSpace": "search.space:ImageSpace",
}
_PREFIX = "ibau_lightning."


class _Moved(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _NOW_AT
        return ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        now_at = _NOW_AT[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(_PREFIX + now_at)


def moved_name(module: str, name: str) -> Any:
    """For a module's `__getattr__`: what was released under its path, and lives elsewhere."""
    if not (now_at := _NAMES_NOW_AT.get(f"{module.removeprefix(_PREFIX)}.{name}")):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    path, _, new_name = now_at.partition(":")
    return getattr(importlib.import_module(_PREFIX + path), new_name or name)


def keep_old_paths() -> None:
    sys.meta_path.append(_Moved())
