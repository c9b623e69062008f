"""Finds a stored cell by a hash of everything that its result depends on."""

import glob
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from ibau_lightning._compat.bench_cells import (
    former_baseline_settings,
    former_cells,
    former_ibau_settings,
)
from ibau_lightning.bench.contamination import Defender
from ibau_lightning.bench.plan import Defence, Plan, module_spec
from ibau_lightning.bench.results import kept, read_cell
from ibau_lightning.bench.rows import Row
from ibau_lightning.bench.victims import Victim, digest
from ibau_lightning.modules.ibau import IBAUModule

# Raise it when a release changes what `IBAUModule` does with the same arguments.
METHOD_VERSION = 4


class Cell(NamedTuple):
    """One defence on one victim with one seed, whose result is a JSON file in `folder`."""

    plan: Plan
    victim: Victim
    defence: Defence
    seed: int
    folder: Path

    @property
    def defender(self) -> Defender:
        return self.plan.defenders[self.victim.name, self.defence.name]

    def result(self, weights: str, run: Callable[[], Row]) -> Row:
        """The stored result for the victim's weights with this SHA-256, or else that of `run`."""
        module = self.defence.module
        if not self._is_ibau:
            former = self._path(weights, former_baseline_settings(module.settings))
            # A cell that records its settings is later, and was asked to have those values.
            if former.exists() and "settings" not in (row := read_cell(former)):
                return row
            return kept(self._path(weights, module.settings), run)

        path = self._path(weights, module.settings, f"method {METHOD_VERSION}")
        if not path.exists() and self._stored():
            for settings, words in former_ibau_settings(
                self.defence.arguments, lambda given: module_spec(module.kind, given, "").settings
            ):
                if (former := self._path(weights, settings, *words)).exists():
                    return read_cell(former)
        return kept(path, lambda: run() | {"method_version": METHOD_VERSION})

    def superseded(self, current: Row) -> dict[str, Row]:
        """Results that earlier methods stored under this defence's name, by their new names."""
        found = former_cells(self._stored(), current, METHOD_VERSION) if self._is_ibau else {}
        return {self.defence.name + ending: row for ending, row in found.items()}

    @property
    def _is_ibau(self) -> bool:
        return issubclass(self.defence.module.kind, IBAUModule)

    @property
    def _stem(self) -> str:
        return f"{self.victim.name}.{self.defence.name}.{self.seed}"

    def _stored(self) -> dict[str, Row]:
        paths = sorted(self.folder.glob(f"{glob.escape(self._stem)}.{'?' * 10}.json"))
        return {path.suffixes[-2][1:]: read_cell(path) for path in paths}

    def _path(self, weights: str, arguments: dict[str, Any], *words: str) -> Path:
        plan, victim, kind = self.plan, self.victim, self.defence.module.kind
        # An option counts only where it is used, so that cells which predate it are still found.
        extras: list[Any] = [kind] * (kind is not IBAUModule)
        extras += ["error_gap"] * plan.error_gap + [("retuning", victim.control)] * plan.retuning
        extras += ["audit"] * plan.audit + [asdict(self.defender)] * (self.defender != Defender())
        settings = victim.network.settings, victim.data, self.defence.data, arguments
        scale = victim.normalisation.values()
        key = digest(weights, settings, plan.plain_pass, *extras, *scale, *words)
        return self.folder / f"{self._stem}.{key}.json"
