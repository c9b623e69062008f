"""Reads a benchmark's YAML file, and checks all of it before any work starts."""

import hashlib
import json
import pkgutil
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from torch import nn

from ibau_lightning.attacks.presets import as_attacks
from ibau_lightning.bench.defences import CLASSES, RECIPES
from ibau_lightning.errors import InputError, first_line, require_format
from ibau_lightning.files import existing_file, read_text
from ibau_lightning.intake.specs import Spec
from ibau_lightning.models.classifier import Normalisation
from ibau_lightning.modules.base import ClassifierModule
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.modules.victim import VictimModule

BENCH_FORMAT = 1
_SWITCHES = ("plain_pass", "error_gap", "retuning", "audit")
_DEFAULT_MODEL = {"class_path": "ibau_lightning.models.SmallVGG"}


class _Network:
    def __init__(self, model: nn.Module) -> None:
        self.model = model


class _Training:
    def __init__(self, steps: int, seed: int = 0) -> None:
        self.steps, self.seed = steps, seed


@dataclass(frozen=True)
class Victim:
    """One row of the benchmark: a network, its data and attack, and where its weights are.

    Attributes:
        normalisation: `mean` and `std`, for every module that gets this network; or empty.
        split: The part of a population that it belongs to.
        control: A never-poisoned network's weights, to retune beside it.
    """

    name: str
    network: Spec[_Network]
    data: dict[str, Any]
    weights: Path
    training: _Training | None
    training_module: Spec[VictimModule]
    normalisation: dict[str, Any]
    split: str | None
    control: Path | None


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
    content = _read_yaml(path)
    known = ("format_version", "seeds", *_SWITCHES, "model", "data", "attacks", "defenses")
    content = _section(content, str(path), known)
    require_format(content.get("format_version", 1), BENCH_FORMAT, str(path))
    seeds, switches = content.get("seeds", [0]), {key: content.get(key, False) for key in _SWITCHES}
    if not isinstance(seeds, list) or not seeds or not all(type(seed) is int for seed in seeds):
        raise InputError(f"seeds={seeds!r} is not allowed: give a list of whole numbers.")
    for key, value in switches.items():
        if not isinstance(value, bool):
            raise InputError(f"{key}={value!r} is not allowed: give true or false.")
    entries = _entries(content, "attacks")
    names = [name for name, _ in entries]
    victims = [_victim(name, entry, content, out) for name, entry in _chosen(entries, only)]
    defences = [
        _defence(name, entry, path.parent, names) for name, entry in _entries(content, "defenses")
    ]
    for victim in victims:
        for defence in defences:
            attack = data_spec(victim, defence.data).settings.get("attack")
            as_attacks(attack if isinstance(attack, str) else None)
    return Plan(victims, defences, list(dict.fromkeys(seeds)), **switches)


def data_spec(victim: Victim, overrides: Mapping[str, Any]) -> Spec[PoisonedDataModule]:
    return Spec(PoisonedDataModule, {**victim.data, **overrides}, f"attacks.{victim.name}.data")


def digest(*settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()[
        :10
    ]


def _read_yaml(path: Path) -> Any:
    try:
        return yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
        problem = getattr(error, "problem", None) or first_line(error)
        raise InputError(f"{path}, line {line}, is not valid YAML: {problem}.") from error


def _section(content: Any, where: str, known: tuple[str, ...] | None = None) -> dict[str, Any]:
    content = {} if content is None else content
    if not isinstance(content, dict):
        raise InputError(f"{where} is not a mapping: write it as key: value lines.")
    if unknown := [key for key in content if known and key not in known]:
        raise InputError(
            f"{where} has the unknown key {unknown[0]!r}: use {', '.join(known or ())}."
        )
    return content


def _entries(content: Mapping[str, Any], key: str) -> list[tuple[str, Any]]:
    entries = [(str(name), entry) for name, entry in _section(content.get(key), key).items()]
    if not entries:
        raise InputError(f"The config has no {key}: list at least one.")
    if odd := [name for name, _ in entries if not re.fullmatch(r"\w[\w.-]*", name)]:
        raise InputError(
            f"The name {odd[0]!r} cannot name a file: use letters, digits, _, . and -."
        )
    return entries


def _chosen(entries: list[tuple[str, Any]], only: Sequence[str]) -> list[tuple[str, Any]]:
    labels = {
        name: {name, str(_section(entry, f"attacks.{name}").get("split", name))}
        for name, entry in entries
    }
    known = set().union(*labels.values())
    if unknown := [label for label in only if label not in known]:
        raise InputError(
            f"only={unknown[0]!r} is unknown: give some of {', '.join(sorted(known))}."
        )
    return [(name, entry) for name, entry in entries if not only or labels[name] & set(only)]


def _victim(name: str, entry: Any, shared: Mapping[str, Any], out: Path) -> Victim:
    where = f"attacks.{name}"
    entry = _section(
        entry, where, ("model", "data", "weights", "train", "mean", "std", "split", "control")
    )
    model = entry.get("model", shared.get("model", _DEFAULT_MODEL))
    data = {
        "attack": name,
        **_section(shared.get("data"), "data"),
        **_section(entry.get("data"), f"{where}.data"),
    }
    train = dict(_section(entry.get("train"), f"{where}.train"))
    normalisation = {key: entry[key] for key in ("mean", "std") if key in entry}
    train = normalisation | train
    schedule: dict[str, Any] = {key: train.pop(key) for key in ("steps", "seed") if key in train}
    training = Spec(_Training, schedule, f"{where}.train").build() if "train" in entry else None
    cached = out / "victims" / f"{name}-{digest(model, data, schedule, train)}.pt"
    weights = Path(str(entry.get("weights", cached))).expanduser()
    if training is None and not weights.is_file():
        raise InputError(
            f"{where} has no weights file ({entry.get('weights')}): give one, or train."
        )
    module = Spec(VictimModule, train, f"{where}.train", skip={"model"})
    Normalisation.of(module.settings["mean"], module.settings["std"])
    control = entry.get("control", train.get("weights"))
    return Victim(
        name,
        Spec(_Network, {"model": model}, where),
        data,
        weights,
        training,
        module,
        {key: module.settings[key] for key in ("mean", "std") if module.settings[key]},
        None if entry.get("split") is None else str(entry["split"]),
        None if control is None else Path(str(control)).expanduser(),
    )


def _defence(name: str, entry: Any, folder: Path, attacks: list[str]) -> Defence:
    where = f"defenses.{name}"
    entry = _section(entry, where, ("class_path", "config", "init_args", "data", "only", "note"))
    class_path = entry.get("class_path")
    arguments = {} if class_path else dict(RECIPES.get(name, {}))
    if "config" in entry:
        path = existing_file(folder / str(entry["config"]), f"config of {where}")
        model = _section(_section(_read_yaml(path), str(path)).get("model"), f"model in {path}")
        class_path = class_path or model.get("class_path")
        given = _section(model.get("init_args"), f"init_args in {path}")
        arguments = {key: value for key, value in given.items() if key not in ("model", "weights")}
    arguments |= _section(entry.get("init_args"), f"{where}.init_args")
    kind = _defence_class(class_path, where) if class_path else CLASSES.get(name, IBAUModule)
    module = Spec(kind, arguments, where, skip={"model", "weights"})
    module.build(nn.Identity())  # Types are checked above, and values here.
    only = entry.get("only", [])
    if not isinstance(only, list) or not set(map(str, only)) <= set(attacks):
        raise InputError(
            f"{where}.only={only!r} is not allowed: list some of {', '.join(attacks)}."
        )
    data, note = _section(entry.get("data"), f"{where}.data"), str(entry.get("note") or "")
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
