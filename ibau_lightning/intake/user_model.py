"""Opens a user's model, and settles from its facts what the user's options leave open."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from ibau_lightning.data.framing import Size
from ibau_lightning.errors import InputError
from ibau_lightning.intake.library_transform import follow_transform
from ibau_lightning.intake.preprocessing import Preprocessing
from ibau_lightning.intake.registry import load_model
from ibau_lightning.models.modes import unmerge
from ibau_lightning.tuned.precision import narrow_like, retype
from ibau_lightning.weights.facts import ModelFacts
from ibau_lightning.weights.files import read_weights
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
    if isinstance(model, nn.Module) and weights is not None:
        unmerge(model)
        load_weights(model, weights, key=key)
    if isinstance(model, nn.Module):
        return model, hub
    if weights is None:
        raise InputError(f"model={model!r} is only a name: give its weights too.")
    return load_model(str(model), weights, arguments or {}, key), None


@contextmanager
def in_stored_precision(network: nn.Module, weights: str | Path | None) -> Iterator[None]:
    """Hold in 16 bits what `weights` stored in 16 bits, so that it is scored and saved that way.

    The network gets its own dtypes back afterwards.
    """
    tensors = dict(network.named_parameters()) | dict(network.named_buffers())
    dtypes = {name: tensor.dtype for name, tensor in tensors.items()}
    if weights is not None:
        narrow_like(network, (t for each in read_weights(weights) for t in each.tensors.values()))
    try:
        yield
    finally:
        retype(network, dtypes)


def model_folder(model: object) -> Path | None:
    """The model's folder, if it names one on this disk."""
    if not is_hub_model(model):
        return None
    folder = Path(str(model).removeprefix("local-dir:")).expanduser()
    return folder if folder.is_dir() else None


class Settled(NamedTuple):
    """How images become the network's input.

    Attributes:
        framing: Fields of `Framing`.
        sources: Where each setting came from.
        doubts: Sentences on why the input or the task may not be the model's true one.
    """

    preprocessing: Preprocessing
    size: Size | None
    framing: dict[str, Any]
    sources: dict[str, str]
    doubts: list[str]


def without_preprocessing(facts: ModelFacts) -> ModelFacts:
    """The facts to try when a module fails the start checks under those that it declares."""
    cause = facts.mean and (
        "The mean and std in the model's own configuration were not applied, since its declared "
        "preprocessing fails on these images."
    )
    return ModelFacts(
        missing_normalisation=cause or facts.missing_normalisation, problem_type=facts.problem_type
    )


def settle(given: Preprocessing, size: Size | None, crop: bool, facts: ModelFacts) -> Settled:
    """Combine the user's options with the model's facts. The user's options win."""
    sources: dict[str, str] = {}
    doubts = []
    if facts.problem_type in ("multi_label_classification", "regression"):
        doubts.append(
            f"The model's config gives its task as {facts.problem_type}, but it is treated as a "
            "single-label classifier: a backdoor that leaves the highest output unchanged is "
            "neither found nor removed."
        )
    if facts.missing_normalisation and given.mean is None and given.pixel_range == 1:
        doubts.append(
            f"{facts.missing_normalisation} The network gets pixels in [0, 1]. If it was trained "
            "on other input, a backdoor can be missed: give mean and std."
        )

    def choose(name: str, own: Any, declared: Any, otherwise: str = "default") -> Any:
        sources[name] = GIVEN if own else FROM_MODEL if declared else otherwise
        return own or declared

    size = choose("image_size", size, facts.image_size, "the images")
    framing = {"interpolation": choose("interpolation", None, facts.interpolation) or "bilinear"}
    if choose("crop", not crop, facts.crop) and crop:
        framing |= {"crop": facts.crop, "squash": facts.squash}
        if size and size == facts.image_size and facts.transform:
            framing, doubt = follow_transform(size, framing, facts)
            doubts += [doubt] if doubt else []
    if given.pixel_range != 1:  # The model's mean and std are in other units.
        facts = ModelFacts()
    preprocessing = replace(
        given,
        mean=choose("mean", given.mean, facts.mean),
        std=choose("std", given.std, facts.std),
        bgr=given.bgr or facts.bgr,
        declared=facts.mean is not None,
    )
    return Settled(preprocessing, size, framing, sources, doubts)
