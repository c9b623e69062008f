"""Turns the arguments of `audit`, `clean` and `scan` into a folder, a model and images."""

import inspect
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch

from ibau_lightning.efforts import require_effort
from ibau_lightning.errors import InputError, require_fraction
from ibau_lightning.intake.fitting import Suspect
from ibau_lightning.intake.specs import Spec
from ibau_lightning.intake.suspect import open_suspect, paths_among
from ibau_lightning.intake.user_model import model_folder
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.recipes import recipe_named
from ibau_lightning.workflows.out_folder import OutFolder

_PATHS = ("weights", "data", "trusted", "cleaned", "trigger", "trigger_mask", "triggered_data")
_FOR_THE_DEFENCE = ("recipe", "effort", "accuracy_budget", "screen", "images_per_pass")
_FROM_THE_SUSPECT = ("model", "weights", "mean", "std", "trusted")


class Options:
    """A workflow's arguments, checked as far as they can be without opening a file.

    Args:
        arguments: The workflow's `locals()`, before it has any other variable.

    Attributes:
        defence: The arguments of the `IBAUModule` that the workflow fits.
        screens: Whether that module treats the images as untrusted.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self._arguments = dict(arguments)
        require_effort(arguments["effort"])
        require_fraction(accuracy_budget=arguments.get("accuracy_budget", 0))
        given = {name: arguments[name] for name in _FOR_THE_DEFENCE if name in arguments}
        recipe_named(given.get("recipe", "default"), given["effort"])
        given |= arguments.get("defense_args") or {}
        self.defence = Spec(IBAUModule, given, "defense_args", skip=_FROM_THE_SUSPECT)
        settings = self.defence.settings
        self.screens: bool = settings["screen"] and settings["recipe"] == "default"
        if arguments["trusted"] is not None and not self.screens:
            raise InputError(
                "trusted is used only by screening, which needs screen=True and the default "
                "recipe: leave it out, or give the trusted images as data."
            )

    def out_folder(self, writes: Collection[str]) -> OutFolder:
        given = {name: self._arguments.get(name) for name in _PATHS}
        inputs: dict[str, Path] = paths_among(model=model_folder(self._arguments["model"]), **given)
        return OutFolder(
            self._arguments["out"], inputs.values(), self._arguments["overwrite"], writes
        )

    def open_suspect(self, device: torch.device, **overrides: Any) -> Suspect:
        """`overrides` are further arguments of `intake.suspect.open_suspect`."""
        settled: dict[str, Any] = self._arguments | {"screen": self.screens, "device": device}
        settled |= {name: self.defence.settings[name] for name in ("effort", "images_per_pass")}
        names = inspect.signature(open_suspect).parameters
        return open_suspect(**{k: v for k, v in (settled | overrides).items() if k in names})
