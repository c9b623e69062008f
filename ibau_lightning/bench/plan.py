"""Reads a benchmark's YAML file, and checks all of it before any work starts."""

import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from torch import nn

from ibau_lightning.attacks.presets import as_attacks
from ibau_lightning.bench.config import SWITCHES, entries, read_yaml, section
from ibau_lightning.bench.contamination import Defender, read_defender
from ibau_lightning.bench.defences import CLASSES, EFFORTS, RECIPES
from ibau_lightning.bench.published import Published, read_published
from ibau_lightning.bench.victims import Catalogue, Victim, data_spec
from ibau_lightning.errors import InputError
from ibau_lightning.files import existing_file
from ibau_lightning.intake.specs import Spec
from ibau_lightning.modules.base import ClassifierModule
from ibau_lightning.modules.ibau import IBAUModule

_DEFENCE_KEYS = ("class_path", "config", "init_args", "data", "defender", "only", "note")


@dataclass(frozen=True)
class Defence:
    """One column of the benchmark.

    Attributes:
        data: Overrides the victim's data settings, for example to give fewer clean images.
        only: The attacks to run on; all if empty.
        note: Text for each of its rows, such as that its schedule was shortened.
        defender: Its changes to the `defender` section of the config and of the victim.
        arguments: The module's arguments as the config gives them, without the defaults.
    """

    name: str
    module: Spec[Any]
    data: dict[str, Any]
    only: list[str]
    note: str
    defender: dict[str, Any]
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """Everything that a benchmark runs.

    Attributes:
        defenders: The defender's images, by the names of the victim and the defence.
        published: A paper's figures, by the same names.
    """

    victims: list[Victim]
    defences: list[Defence]
    seeds: list[int]
    defenders: dict[tuple[str, str], Defender]
    published: Published
    plain_pass: bool
    error_gap: bool
    retuning: bool
    audit: bool

    def cells(self, victim: Victim) -> list[tuple[Defence, int]]:
        chosen = [each for each in self.defences if (victim.name, each.name) in self.defenders]
        return [(defence, seed) for defence in chosen for seed in self.seeds]


def read_plan(
    config: str | Path, out: Path, only: Sequence[str] = (), defenses: Sequence[str] = ()
) -> Plan:
    """`only` keeps the victims with these names or splits, and `defenses` the named defences."""
    path = existing_file(config, "config")
    catalogue = Catalogue(path, out)
    content = catalogue.content
    seeds, switches = content.get("seeds", [0]), {key: content.get(key, False) for key in SWITCHES}
    if not isinstance(seeds, list) or not seeds or not all(type(seed) is int for seed in seeds):
        raise InputError(f"seeds={seeds!r} is not allowed: give a list of whole numbers.")
    for key, value in switches.items():
        if not isinstance(value, bool):
            raise InputError(f"{key}={value!r} is not allowed: give true or false.")
    listed = entries(content, "defenses")
    published = read_published(content.get("published"), catalogue.attacks, listed)
    labels = {name: {name, str(e.get("split", name))} for name, e in catalogue.attacks.items()}
    names = _chosen("only", only, labels)
    defences = [
        _defence(name, listed[name], path.parent, list(catalogue.attacks))
        for name in _chosen("defenses", defenses, {name: {name} for name in listed})
    ]
    # A victim that no chosen defence runs on is neither fetched nor trained.
    victims = [catalogue.victim(name) for name in names if any(_runs_on(d, name) for d in defences)]
    if not victims:
        raise InputError(
            f"None of the chosen defences runs on {', '.join(names)}: see their `only` keys in "
            f"{path}, and choose other victims or defences."
        )
    overrides = {str(defence.data): defence.data for defence in defences}  # Parsing is slow.
    for victim in victims:
        for data in overrides.values():
            attack = data_spec(victim, data).settings.get("attack")
            as_attacks(attack if isinstance(attack, str) else None)
    defenders = _defenders(section(content.get("defender"), "defender"), victims, defences)
    return Plan(victims, defences, list(dict.fromkeys(seeds)), defenders, published, **switches)


def module_spec(kind: type, arguments: Mapping[str, Any], where: str) -> Spec[Any]:
    """A defence's arguments, without those that the victim supplies."""
    return Spec(kind, arguments, where, skip={"model", "weights"})


def _chosen(option: str, given: Sequence[str], labels: Mapping[str, set[str]]) -> list[str]:
    """The names that have one of the `given` labels, or all names if none is given."""
    wanted = [given] if isinstance(given, str) else given
    known = set().union(*labels.values())
    if unknown := [label for label in wanted if label not in known]:
        raise InputError(
            f"{option}={unknown[0]!r} is unknown: give some of {', '.join(sorted(known))}."
        )
    return [name for name in labels if not wanted or labels[name] & set(wanted)]


def _runs_on(defence: Defence, victim: str) -> bool:
    return not defence.only or victim in defence.only


def _defenders(
    shared: Mapping[str, Any], victims: Sequence[Victim], defences: Sequence[Defence]
) -> dict[tuple[str, str], Defender]:
    """A defence's `defender` settings override the victim's, which override the config's."""
    defenders, parsed = {}, dict[str, Defender]()
    for victim, defence in product(victims, defences):
        if _runs_on(defence, victim.name):
            settings = {**shared, **victim.defender, **defence.defender}
            if str(settings) not in parsed:
                where = f"The defender of {defence.name} on {victim.name}"
                parsed[str(settings)] = read_defender(settings, where)
            defenders[victim.name, defence.name] = parsed[str(settings)]
    return defenders


def _defence(name: str, entry: Any, folder: Path, attacks: list[str]) -> Defence:
    where = f"defenses.{name}"
    entry = section(entry, where, _DEFENCE_KEYS)
    class_path = entry.get("class_path")
    arguments: dict[str, Any] = {}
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
    if issubclass(kind, IBAUModule) and name in RECIPES and "config" not in entry:
        arguments.setdefault("recipe", RECIPES[name])
    module = module_spec(kind, arguments, where)
    module.build(nn.Identity())  # Types are checked above, and values here.
    only = entry.get("only", [])
    if not isinstance(only, list) or not set(map(str, only)) <= set(attacks):
        raise InputError(
            f"{where}.only={only!r} is not allowed: list some of {', '.join(attacks)}."
        )
    data, note = section(entry.get("data"), f"{where}.data"), str(entry.get("note") or "")
    defender = section(entry.get("defender"), f"{where}.defender")
    return Defence(
        name, module, data, list(map(str, only)), " ".join(note.split()), defender, arguments
    )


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
