"""Fits stored weights to a network, whole or not at all, and saves them again."""

import hashlib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from ibau_lightning.errors import InputError
from ibau_lightning.files import atomic_path
from ibau_lightning.models.classifier import uncompiled
from ibau_lightning.models.weight_files import StoredWeights, read_weights

_WRAPPER_NAMES = ("module", "_orig_mod")
_USUAL_PREFIXES = ("", "model.", "net.", "network.")


@dataclass(frozen=True)
class Match:
    """Stored tensors under one prefix, renamed to a network's keys."""

    name: str
    usual: bool
    tensors: dict[str, Tensor]
    missing: list[str]
    unexpected: list[str]
    ignored: list[str]

    @property
    def faults(self) -> int:
        return len(self.missing) + len(self.unexpected)


def load_weights(model: nn.Module, path: str | Path) -> nn.Module:
    """Load a PyTorch or safetensors file into `model` without running code from it.

    Returns `model`. If anything does not fit, it raises and leaves `model` as it was.
    """
    state = model.state_dict()
    expected = {key: value for key, value in state.items() if isinstance(value, Tensor)}
    best, *others = matches(read_weights(path), expected)
    if best.faults:
        raise InputError(
            f"The keys in {path} do not fit {type(model).__name__} (missing: {_few(best.missing)}; "
            f"unexpected: {_few(best.unexpected)}): use the network that they were saved from."
        )
    _check_tensors(best.tensors, expected, path)
    if rivals := [other for other in others if not other.faults]:
        names = _few(match.name for match in (best, *rivals))
        if not best.usual:
            raise InputError(f"{path} holds several sets of weights ({names}): save one by itself.")
        warnings.warn(
            f"{path} holds several sets of weights ({names}); took the first.", stacklevel=2
        )
    if best.ignored:
        warnings.warn(
            f"Left out of {path}, as not the network's: {_few(best.ignored)}.", stacklevel=2
        )
    state.update(best.tensors)
    model.load_state_dict(state)
    return model


def save_weights(model: nn.Module, path: Path) -> None:
    """Write a plain state dict, which loads into the model's class without this library."""
    state = uncompiled(model).state_dict()
    for key, value in state.items():
        if isinstance(value, Tensor):
            state[key] = value.cpu()
    with atomic_path(path) as partial, partial.open("wb") as file:
        torch.save(state, file)


def tensors_sha256(model: nn.Module) -> str:
    """A hash of the values, whatever their type and device."""
    digest = hashlib.sha256()
    for value in model.state_dict().values():
        if isinstance(value, Tensor):
            digest.update(value.cpu().double().contiguous().numpy().data)
    return digest.hexdigest()


def matches(stored: list[StoredWeights], expected: Mapping[str, Tensor]) -> list[Match]:
    """Every way to read `stored` as the keys of `expected`, best first."""
    found = [match for weights in stored for match in _by_prefix(weights, expected)]
    return sorted(found, key=lambda match: (not match.tensors, match.faults, not match.usual))


def _by_prefix(stored: StoredWeights, expected: Mapping[str, Tensor]) -> Iterator[Match]:
    wanted, offered = _unwrapped(expected), _unwrapped(stored.tensors)
    anchor = next(iter(wanted), "")
    prefixes = {key.removesuffix(anchor) for key in offered if key.endswith(f".{anchor}")}
    for prefix in sorted({"", *prefixes}):
        inside = {
            key.removeprefix(prefix): offered[key] for key in offered if key.startswith(prefix)
        }
        outside = [offered[key] for key in offered if not key.startswith(prefix)]
        unexpected = [inside[key] for key in inside if key not in wanted]
        yield Match(
            name="/".join((*stored.location, prefix)).strip("/") or "top level",
            usual=stored.is_usual and prefix in _USUAL_PREFIXES,
            tensors={wanted[key]: stored.tensors[inside[key]] for key in wanted if key in inside},
            # Files from early PyTorch lack this counter, which inference does not use.
            missing=[
                k for k in wanted if k not in inside and not k.endswith("num_batches_tracked")
            ],
            # A LightningModule may hold losses and metrics beside the network.
            unexpected=unexpected if stored.from_lightning else unexpected + outside,
            ignored=outside,
        )


def _unwrapped(keys: Iterable[str]) -> dict[str, str]:
    """Each key by its name without what DataParallel and `torch.compile` add."""
    keys = list(keys)
    bare = {".".join(p for p in key.split(".") if p not in _WRAPPER_NAMES): key for key in keys}
    return bare if len(bare) == len(keys) else {key: key for key in keys}


def _check_tensors(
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


def _few(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return ", ".join(ascii(name[:80]) for name in names[:3]) + more or "none"
