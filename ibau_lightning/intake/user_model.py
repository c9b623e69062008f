"""Opens a user's model, and settles from its facts what the user's options leave open."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from ibau_lightning.data.framing import Size
from ibau_lightning.errors import InputError
from ibau_lightning.intake.preprocessing import Preprocessing
from ibau_lightning.intake.registry import load_model
from ibau_lightning.weights.facts import ModelFacts
from ibau_lightning.weights.hub import HubModel, is_hub_model, open_hub_model
from ibau_lightning.weights.loading import load_weights

GIVEN, FROM_MODEL = "given", "the model"


def open_model(
    model: nn.Module | str | Path,
    weights: str | Path | None,
    arguments: Mapping[str, Any] | None,
    key: str | None,
) -> tuple[nn.Module, HubModel | None]:
    if weights is None and key is not None:
        raise InputError("weights_key has no file to choose from: give weights too.")
    if not isinstance(model, nn.Module | str | Path):
        raise InputError(
            f"model is a {type(model).__name__}: give an nn.Module, and its file as weights."
        )
    hub = None
    if not isinstance(model, nn.Module) and is_hub_model(model):
        if arguments:
            raise InputError(f"{model} is built by its own config: leave out model_args.")
        hub = open_hub_model(model)
        model = hub.network
    if isinstance(model, nn.Module):
        return model if weights is None else load_weights(model, weights, key=key), hub
    if weights is None:
        raise InputError(f"model={model!r} is only a name: give its weights too.")
    return load_model(str(model), weights, arguments or {}, key), None


def model_folder(model: object) -> Path | None:
    """The model's folder, if it names one on this disk."""
    if not is_hub_model(model):
        return None
    folder = Path(str(model).removeprefix("local-dir:")).expanduser()
    return folder if folder.is_dir() else None


class Settled(NamedTuple):
    """How pictures become the network's input.

    Attributes:
        framing: Fields of `Framing`.
        sources: Where each setting came from.
    """

    preprocessing: Preprocessing
    size: Size | None
    framing: dict[str, Any]
    sources: dict[str, str]


def settle(given: Preprocessing, size: Size | None, crop: bool, facts: ModelFacts) -> Settled:
    """The user's options win."""
    sources: dict[str, str] = {}

    def choose(name: str, own: Any, declared: Any, otherwise: str = "default") -> Any:
        sources[name] = GIVEN if own else FROM_MODEL if declared else otherwise
        return own or declared

    size = choose("image_size", size, facts.image_size, "the images")
    framing = {"interpolation": choose("interpolation", None, facts.interpolation) or "bilinear"}
    if choose("crop", not crop, facts.crop) and crop:
        framing |= {"crop": facts.crop, "squash": facts.squash}
    if given.pixel_range != 1:  # The model's mean and std are in other units.
        facts = ModelFacts()
    preprocessing = replace(
        given,
        mean=choose("mean", given.mean, facts.mean),
        std=choose("std", given.std, facts.std),
        bgr=given.bgr or facts.bgr,
        declared=facts.mean is not None,
    )
    return Settled(preprocessing, size, framing, sources)
