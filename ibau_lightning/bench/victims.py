"""A benchmark's victims, and what must be fetched or trained before each."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import nn

from ibau_lightning.bench.config import entries, read_config, section
from ibau_lightning.bench.public_files import PublicFile, read_public_files
from ibau_lightning.errors import InputError
from ibau_lightning.intake.specs import Spec
from ibau_lightning.models.classifier import Normalisation
from ibau_lightning.modules.datamodule import PoisonedDataModule
from ibau_lightning.modules.victim import VictimModule

_DEFAULT_MODEL = {"class_path": "ibau_lightning.models.SmallVGG"}
_KEYS = ("model", "data", "weights", "train", "mean", "std", "control", "honest")
# A borrowed victim shares its weights file, so it takes no key that changes how it is trained.
_KEYS_BESIDE_FROM = ("from", "split", "defender")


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
        files: The public files that it names.
        needs: The victims whose weights it names, such as its parent, and that are trained first.
        honest: The clean (never-poisoned) model whose ASR is its floor.
        defender: Its changes to the config's `defender` section.
    """

    name: str
    network: Spec[_Network]
    data: dict[str, Any]
    weights: Path
    training: _Training | None
    training_module: Spec[VictimModule]
    normalisation: dict[str, Any]
    split: str | None = None
    control: Path | None = None
    files: tuple[PublicFile, ...] = ()
    needs: tuple["Victim", ...] = ()
    honest: "Victim | None" = None
    defender: dict[str, Any] = field(default_factory=dict)

    def all_files(self) -> list[PublicFile]:
        others = [*self.needs, *filter(None, [self.honest])]
        return [*self.files, *(file for other in others for file in other.all_files())]


def data_spec(victim: Victim, overrides: Mapping[str, Any]) -> Spec[PoisonedDataModule]:
    return Spec(PoisonedDataModule, {**victim.data, **overrides}, f"attacks.{victim.name}.data")


def digest(*settings: Any) -> str:
    text = json.dumps(settings, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:10]


class Catalogue:
    """A config's `attacks` and `references`. Each is checked when it is first asked for."""

    def __init__(self, path: Path, out: Path, borrowers: tuple[Path, ...] = ()) -> None:
        if path.resolve() in borrowers:
            raise InputError(f"{path} takes victims from itself: break the circle of from keys.")
        self._path, self._out, self._borrowers = path, out, (*borrowers, path.resolve())
        self.content = read_config(path)
        self.attacks = entries(self.content, "attacks")
        references = entries(self.content, "references", required=False)
        if both := references.keys() & self.attacks:
            raise InputError(f"{min(both)!r} is in both references and attacks: keep one.")
        self._entries = references | self.attacks
        listed = self.content.get("files")
        self._files = read_public_files(path.parent / str(listed)) if listed else []
        self._lenders: dict[str, Catalogue] = {}
        self._victims: dict[str, Victim] = {}
        self._open: set[str] = set()

    def victim(self, name: str) -> Victim:
        if name not in self._victims:
            entry = self._entry(name)
            self._open.add(name)
            lender = self._lender(name)
            victim = lender.victim(name) if lender else self._own(name, entry)
            split = None if entry.get("split") is None else str(entry["split"])
            defender = section(entry.get("defender"), f"{self._where(name)}.defender")
            self._victims[name] = replace(victim, split=split, defender=defender)
            self._open.remove(name)
        return self._victims[name]

    def _where(self, name: str) -> str:
        return f"{'attacks' if name in self.attacks else 'references'}.{name}"

    def _entry(self, name: str) -> dict[str, Any]:
        if name not in self._entries:
            raise InputError(
                f"{self._path} has no victim {name!r}: give one of {', '.join(self._entries)}."
            )
        entry = self._entries[name]
        known = _KEYS_BESIDE_FROM if "from" in entry else (*_KEYS, *_KEYS_BESIDE_FROM)
        return section(entry, self._where(name), known)

    def _lender(self, name: str) -> "Catalogue | None":
        """The other config that a victim's `from` key names."""
        if "from" not in (entry := self._entry(name)):
            return None
        if (file := str(entry["from"])) not in self._lenders:
            self._lenders[file] = Catalogue(self._path.parent / file, self._out, self._borrowers)
        return self._lenders[file]

    def _trained_file(self, name: str) -> Path | None:
        if lender := self._lender(name):
            return lender._trained_file(name)
        entry = self._entry(name)
        return _path(entry.get("weights")) if "train" in entry else None

    def _own(self, name: str, entry: Mapping[str, Any]) -> Victim:
        where = self._where(name)
        model = entry.get("model", self.content.get("model", _DEFAULT_MODEL))
        data = {
            "attack": name,
            **section(self.content.get("data"), "data"),
            **section(entry.get("data"), f"{where}.data"),
        }
        normalisation = {key: entry[key] for key in ("mean", "std") if key in entry}
        train = normalisation | section(entry.get("train"), f"{where}.train")
        schedule: dict[str, Any] = {k: train.pop(k) for k in ("steps", "seed") if k in train}
        training = Spec(_Training, schedule, f"{where}.train").build() if "train" in entry else None
        cached = self._out / "victims" / f"{name}-{digest(model, data, schedule, train)}.pt"
        weights = _path(entry.get("weights")) or cached

        named = set(_paths([data, train, entry.get("control"), None if training else str(weights)]))
        files = tuple(file for file in self._files if file.path in named)
        others = [other for other in self._entries if other not in self._open]
        needs = tuple(self.victim(other) for other in others if self._trained_file(other) in named)
        coming = [*(file.path for file in files), *(need.weights for need in needs)]
        if training is None and not weights.is_file() and weights not in coming:
            raise InputError(
                f"{where} has no weights file ({entry.get('weights')}): give one, or train."
            )
        module = Spec(VictimModule, train, f"{where}.train", skip={"model"})
        Normalisation.of(module.settings["mean"], module.settings["std"])
        return Victim(
            name,
            Spec(_Network, {"model": model}, where),
            data,
            weights,
            training,
            module,
            {key: module.settings[key] for key in ("mean", "std") if module.settings[key]},
            control=_path(entry.get("control", train.get("weights"))),
            files=files,
            needs=needs,
            honest=self._clean_model(entry.get("honest"), data, where),
        )

    def _clean_model(self, name: Any, data: Mapping[str, Any], where: str) -> Victim | None:
        """The clean model that a victim's `honest` key names."""
        if name is None:
            return None
        honest = None if str(name) in self._open else self.victim(str(name))
        if honest is None or honest.data["attack"]:
            raise InputError(
                f"{where}.honest={name!r} is not allowed: name another victim, with attack: null."
            )
        if honest.weights == _path(data.get("surrogate_weights")):
            raise InputError(
                f"{where}.honest={name!r} is also the surrogate. A trigger misleads the network "
                "that it was made against, which would raise the floor: name another."
            )
        return honest


def _path(value: Any) -> Path | None:
    return None if value is None else Path(str(value)).expanduser()


def _paths(settings: Any) -> Iterator[Path]:
    """Every string in the settings, read as a path."""
    if isinstance(settings, str):
        yield Path(settings).expanduser()
    elif isinstance(settings, dict | list):
        for part in settings.values() if isinstance(settings, dict) else settings:
            yield from _paths(part)
