"""Reads a benchmark's YAML file, and checks all of it before any work starts."""

import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from ibau_lightning.attacks.presets import as_attacks
from ibau_lightning.bench.config import SWITCHES, entries, read_yaml, section
from ibau_lightning.bench.defences import CLASSES, EFFORTS, RECIPES
from ibau_lightning.bench.victims import Catalogue, Victim, data_spec
from ibau_lightning.errors import InputError
from ibau_lightning.files import existing_file
from ibau_lightning.intake.specs import Spec
from ibau_lightning.modules.base import ClassifierModule
from ibau_lightning.modules.ibau import IBAUModule


@dataclass(frozen=True)
class Defence:
    """One column of the benchmark.

    Attributes:
        data: Overrules the victim's, as for a smaller clean set.
        only: The attacks to run on; all if empty.
        note: Said in each of its cells, such as that its schedule was cut.
    """

    name: str
    module: Spec[Any]
    data: dict[str, Any]
    only: list[str]
    note: str


@dataclass(frozen=True)
class Plan:
    victims: list[Victim]
    defences: list[Defence]
    seeds: list[int]
    plain_pass: bool
    error_gap: bool
    retuning: bool
    audit: bool

    def cells(self, victim: Victim) -> list[tuple[Defence, int]]:
        chosen = [each for each in self.defences if not each.only or victim.name in each.only]
        return [(defence, seed) for defence in chosen for seed in self.seeds]


def read_plan(config: str | Path, out: Path, only: Sequence[str] = ()) -> Plan:
    """`only` keeps the victims with these names or splits."""
    path = existing_file(config, "config")
    catalogue = Catalogue(path, out)
    content = catalogue.content
    seeds, switches = content.get("seeds", [0]), {key: content.get(key, False) for key in SWITCHES}
    if not isinstance(seeds, list) or not seeds or not all(type(seed) is int for seed in seeds):
        raise InputError(f"seeds={seeds!r} is not allowed: give a list of whole numbers.")
    for key, value in switches.items():
        if not isinstance(value, bool):
            raise InputError(f"{key}={value!r} is not allowed: give true or false.")
    victims = [catalogue.victim(name) for name in _chosen(catalogue.attacks, only)]
    defences = [
        _defence(name, entry, path.parent, list(catalogue.attacks))
        for name, entry in entries(content, "defenses").items()
    ]
    overrides = {str(defence.data): defence.data for defence in defences}  # Parsing is slow.
    for victim in victims:
        for data in overrides.values():
            attack = data_spec(victim, data).settings.get("attack")
            as_attacks(attack if isinstance(attack, str) else None)
    return Plan(victims, defences, list(dict.fromkeys(seeds)), **switches)


def _chosen(attacks: Mapping[str, Any], only: Sequence[str]) -> list[str]:
    labels = {name: {name, str(entry.get("split", name))} for name, entry in attacks.items()}
    known = set().union(*labels.values())
    if unknown := [label for label in only if label not in known]:
        raise InputError(
            f"only={unknown[0]!r} is unknown: give some of {', '.join(sorted(known))}."
        )
    return [name for name in attacks if not only or labels[name] & set(only)]


def _defence(name: str, entry: Any, folder: Path, attacks: list[str]) -> Defence:
    where = f"defenses.{name}"
    entry = section(entry, where, ("class_path", "config", "init_args", "data", "only", "note"))
    class_path = entry.get("class_path")
    arguments = {} if class_path else dict(RECIPES.get(name, {}))
    if "config" in entry:
        path = existing_file(folder / str(entry["config"]), f"config of {where}")
        model = section(section(read_yaml(path), str(path)).get("model"), f"model in {path}")
        class_path = class_path or model.get("class_path")
        given = section(model.get("init_args"), f"init_args in {path}")
        arguments = {key: value for key, value in given.items() if key not in ("model", "weights")}
    arguments |= section(entry.get("init_args"), f"{where}.init_args")
    kind = _defence_class(class_path, where) if class_path else CLASSES.get(name, IBAUModule)
    if issubclass(kind, IBAUModule) and name in EFFORTS:
        arguments.setdefault("effort", EFFORTS[name])
    module = Spec(kind, arguments, where, skip={"model", "weights"})
    module.build(nn.Identity())  # Types are checked above, and values here.
    only = entry.get("only", [])
    if not isinstance(only, list) or not set(map(str, only)) <= set(attacks):
        raise InputError(
            f"{where}.only={only!r} is not allowed: list some of {', '.join(attacks)}."
        )
    data, note = section(entry.get("data"), f"{where}.data"), str(entry.get("note") or "")
    return Defence(name, module, data, list(map(str, only)), " ".join(note.split()))


def _defence_class(class_path: Any, where: str) -> type[ClassifierModule]:
    ours = {kind.__name__: kind for kind in CLASSES.values()}
    try:
        kind = ours.get(str(class_path)) or pkgutil.resolve_name(str(class_path))
    except (ImportError, AttributeError, ValueError):
        kind = None
    if not (isinstance(kind, type) and hasattr(kind, "outcome")):
        raise InputError(
            f"{where}: class_path={class_path!r} is not a defence: give one of {', '.join(ours)}, "
            "or the import path of a subclass."
        )
    return kind
