"""Keeps the import paths of modules that have moved, without loading them until they are used."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_NOW_AT = {
    "minimax.multistart": "search.search",
    "minimax.whitening": "optim.whitening",
    "modules.muon": "optim.muon",
    "workflows.bench": "bench.runner",
    "workflows.bench_clock": "bench.clock",
    "workflows.bench_defences": "bench.defences",
    "workflows.bench_plan": "bench.plan",
    "workflows.bench_results": "bench.results",
    "workflows.cleaning": "workflows.job",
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


def keep_old_paths() -> None:
    sys.meta_path.append(_Moved())
