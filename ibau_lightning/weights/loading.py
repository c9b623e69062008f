"""Fits stored weights to a network, whole or not at all, and saves them again."""

import hashlib
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ibau_lightning.errors import InputError, few
from ibau_lightning.files import atomic_path
from ibau_lightning.models.classifier import uncompiled
from ibau_lightning.weights.files import MERGE_ADAPTER, StoredWeights, read_weights
from ibau_lightning.weights.keys import Match, matches
from ibau_lightning.weights.libraries import saved_keys


def load_weights(model: nn.Module, path: str | Path, *, key: str | None = None) -> nn.Module:
    """Load a weights file into `model`, without running any code from the file.

    It finds the state dict within a checkpoint, and ignores the prefixes that wrappers such as
    `DataParallel` add to its keys. As with `load_state_dict`, the model keeps its own dtypes.

    Args:
        model: The network to fill.
        path: A PyTorch or safetensors file, or the `*.index.json` of a sharded one.
        key: Chooses among several sets of weights in the file. Give the set's name, such as
            "state_dict_ema", or a word that only its name contains, such as "ema".

    Returns:
        `model`, now holding the weights.

    Raises:
        InputError: The file is damaged or unsafe, or its keys or shapes do not fit. `model` is
            then left as it was.

    Example:
        >>> model = load_weights(SmallVGG(num_classes=10), "suspect.pth")
    """
    return fill(model, read_weights(path), path, key)


def fill(
    model: nn.Module, stored: list[StoredWeights], path: str | Path, key: str | None
) -> nn.Module:
    """`load_weights` for a file that is already read."""
    state = model.state_dict()
    expected = {name: value for name, value in state.items() if isinstance(value, Tensor)}
    found = _matches_under_any_name(stored, expected, model)
    whole = [match for match in found if match.is_whole]
    if not any(match.fits for match in whole) and len(whole) < (2 if key is None else 1):
        best = found[0]
        unexpected = [*best.unexpected] + ([] if best.from_lightning else best.outside)
        remedy = "use the network that they were saved from"
        if any(name.startswith("base_model.model.") for name in unexpected):
            remedy = f"they are from a peft adapter, so {MERGE_ADAPTER}"
        raise InputError(
            f"The keys in {path} do not fit {type(model).__name__} (missing: {few(best.missing)}; "
            f"unexpected: {few(unexpected)}): {remedy}."
        )
    chosen = _usual(whole, path) if key is None else _named(whole, key, path)
    check_tensors(chosen.tensors, expected, path)
    if chosen.outside:
        warnings.warn(
            f"Left out of {path}, since they are not the network's keys: {few(chosen.outside)}.",
            stacklevel=3,
        )
    state.update(chosen.tensors)
    model.load_state_dict(state)
    return model


def save_weights(model: nn.Module, path: Path, notes: Mapping[str, str] | None = None) -> None:
    """Write a plain state dict, which loads into the model's class without this library."""
    state = uncompiled(model).state_dict()
    for key, value in state.items():
        if isinstance(value, Tensor):
            state[key] = value.cpu()
    if notes:  # As attributes, like PyTorch's own `_metadata`, so that the keys stay the model's.
        vars(state).update(notes)
    write_state(state, path)


def write_state(state: Mapping[str, Any], path: Path) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        try:
            torch.save(state, file)
        except RuntimeError as error:  # How PyTorch reports a full disk.
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None


def tensors_sha256(model: nn.Module) -> str:
    """A hash of the values, whatever their type and device."""
    digest = hashlib.sha256()
    for value in model.state_dict().values():
        if isinstance(value, Tensor):
            digest.update(value.cpu().double().contiguous().numpy().data)
    return digest.hexdigest()


def _matches_under_any_name(
    stored: list[StoredWeights], expected: Mapping[str, Tensor], model: nn.Module
) -> list[Match]:
    found = matches(stored, expected)
    if found[0].is_whole or not (saved_as := saved_keys(model)):
        return found
    older = matches(stored, {saved_as.get(key, key): value for key, value in expected.items()})
    if len(older[0].missing) >= len(found[0].missing):
        return found
    now = {old: key for key, old in saved_as.items()}
    return [replace(m, tensors={now.get(k, k): v for k, v in m.tensors.items()}) for m in older]


def _usual(whole: list[Match], path: str | Path) -> Match:
    fitting = [match for match in whole if match.fits]
    if len(fitting) == 1:
        return fitting[0]
    several = f"{path} holds several sets of weights ({few(m.name for m in fitting or whole)})"
    option = "weights_key (in load_weights, key)"
    if not fitting or not fitting[0].usual:
        raise InputError(f"{several}: choose one with {option}.")
    warnings.warn(f"{several}; took the first. Choose another with {option}.", stacklevel=4)
    return fitting[0]


def _named(whole: list[Match], key: str, path: str | Path) -> Match:
    named = [match for match in whole if match.name == key.strip("/.")] or [
        match for match in whole if key.lower() in re.split(r"[\W_]", match.name.lower())
    ]
    if len(named) != 1:
        raise InputError(
            f"{key!r} names {'several' if named else 'none'} of the sets of weights in {path} "
            f"that fit the network: give one of {few(match.name for match in whole)}."
        )
    return named[0]


def check_tensors(
    tensors: Mapping[str, Tensor], expected: Mapping[str, Tensor], path: str | Path
) -> None:
    for key, tensor in tensors.items():
        wanted = expected[key]
        unusual = tensor.is_meta or tensor.is_quantized or tensor.is_nested or tensor.is_complex()
        retyped = wanted.is_floating_point() and not tensor.is_floating_point()
        if unusual or retyped or tensor.layout != torch.strided:
            raise InputError(
                f"{key} in {path} is not a dense real tensor: save unquantised weights."
            )
        if tensor.shape != wanted.shape:
            raise InputError(
                f"{key} has shape {tuple(tensor.shape)} in {path} but {tuple(wanted.shape)} in the "
                "network: build the network with the same classes, channels and image size."
            )
        if tensor.to(wanted.dtype).isnan().any():
            raise InputError(f"{key} in {path} holds NaN: use a checkpoint from a healthy run.")
