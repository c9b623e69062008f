"""Reads tensors from a file that is assumed to be hostile. No code in it ever runs."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from ibau_lightning.errors import InputError, first_line
from ibau_lightning.files import existing_file
from ibau_lightning.weights.pickles import (
    MAX_INSTRUCTIONS,
    MAX_KEY_LENGTH,
    Call,
    TooManyInstructionsError,
)
from ibau_lightning.weights.torch_files import NotTorchFileError, open_torch_file

MAX_BYTES = 16 * 2**30
_MAX_DEPTH = 3
_USUAL_KEYS = (
    "state_dict",
    "model_state_dict",
    "model",
    "net",
    "network",
    "model_state",
    "weights",
)
# They would be skipped like any other, but whoever holds such a file should know.
_ATTACKS = re.compile(r"(os|posix|nt|subprocess)\.(?!.*_(result|size)$).*|builtins\.(eval|exec)")
# `torch.load` allows these, and each allocates as much as the pickle asks for.
_ALLOCATORS = re.compile(r"builtins\.bytearray|torch\.(.*\.)?\w*(Tensor|Storage)")
_RESAVE = "Ask its author for `torch.save(model.state_dict(), path)` or a safetensors file."


@dataclass(frozen=True)
class StoredWeights:
    """One dict of tensors in a file, and the keys that lead to it."""

    location: tuple[str, ...]
    tensors: dict[str, Tensor]
    from_lightning: bool

    @property
    def is_usual(self) -> bool:
        return all(key in _USUAL_KEYS for key in self.location)


def read_weights(path: str | Path) -> list[StoredWeights]:
    """Every dict of tensors in the file, those under the usual keys first."""
    path = existing_file(path, "weights file")
    head = _checked_head(path)
    with _explaining_damage(path):
        found = _from_safetensors(path) if head[8:9] == b"{" else _from_torch_file(path)
    return sorted(found, key=lambda stored: (not stored.is_usual, -len(stored.tensors)))


def check_checkpoint(path: Path) -> None:
    """Refuses a file that would exhaust the memory once Lightning gives it to `torch.load`."""
    _checked_head(path)
    with _explaining_damage(path), open_torch_file(path, MAX_BYTES) as file:
        called = file.pickled.called
    if found := next(filter(_ALLOCATORS.fullmatch, called), None):
        raise InputError(
            f"{path} is not one of our checkpoints, since it calls {found}: give it as weights."
        )


def _checked_head(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(64)
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the weights: run `git lfs pull`.")
    if not head or head.lstrip().lower().startswith((b"<!doctype", b"<html")):
        cause = "is a web page, not the weights" if head else "is empty"
        raise InputError(f"{path} {cause}: download it again.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of 16 GiB. {_RESAVE}")
    return head


@contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} {_RESAVE}") from None
    except NotTorchFileError as error:
        raise InputError(f"{path} is a pickle that PyTorch did not save. {_RESAVE}") from error
    except TooManyInstructionsError as error:
        raise InputError(
            f"{path} is a pickle beyond the limit of {MAX_INSTRUCTIONS:,} instructions. {_RESAVE}"
        ) from error
    except Exception as error:  # A damaged file can make a parser fail in any way.
        raise InputError(
            f"{path} is truncated, corrupt, or not a PyTorch or safetensors file "
            f"({ascii(first_line(error)[:90])[1:-1]}): copy or download it again."
        ) from error


def _from_safetensors(path: Path) -> list[StoredWeights]:
    tensors = safetensors.torch.load_file(path)
    if not tensors or max(map(len, tensors)) > MAX_KEY_LENGTH:
        raise InputError(f"{path} holds no state dict (a dict of short names to tensors).")
    return [StoredWeights((), tensors, from_lightning=False)]


def _from_torch_file(path: Path) -> list[StoredWeights]:
    with open_torch_file(path, MAX_BYTES) as file:
        content, called = file.pickled.content, file.pickled.called
        if attack := next(filter(_ATTACKS.fullmatch, called), None):
            raise InputError(
                f"{path} is a pickle that calls {attack!a} when PyTorch loads it: do not trust it."
            )
        from_lightning = "pytorch-lightning_version" in _items(content)
        found = [
            StoredWeights(location, tensors, from_lightning)
            for location, tensors in _dicts_of_tensors(content, file.tensor, (), set())
        ]
    # A tensor or two beside a pickled network, such as its accuracy, are not its weights.
    networks = [each for each in (content, *_items(content).values()) if _is_network(each)]
    if networks and all(len(stored.tensors) < 2 for stored in found):
        raise InputError(f"{path} holds a pickled network ({networks[0].path!a}), which is code.")
    if not found:
        raise InputError(f"{path} is a pickle with no state dict (a dict of names to tensors).")
    return found


def _items(value: Any) -> dict[str, Any]:
    return value.items if isinstance(value, Call) else value if isinstance(value, dict) else {}


def _is_network(value: Any) -> bool:
    return isinstance(value, Call) and "_modules" in _items(value.state)


def _dicts_of_tensors(
    content: Any,
    as_tensor: Callable[[Any], Tensor | None],
    location: tuple[str, ...],
    seen: set[int],
) -> Iterator[tuple[tuple[str, ...], dict[str, Tensor]]]:
    items = _items(content)
    if not items or len(location) > _MAX_DEPTH or id(content) in seen:
        return
    seen.add(id(content))
    rebuilt = ((key, as_tensor(value)) for key, value in items.items())
    if tensors := {key: tensor for key, tensor in rebuilt if tensor is not None}:
        yield location, tensors
    for key, value in items.items():
        if key != "_extra_state":  # Our own checkpoints keep the suspect's weights there.
            yield from _dicts_of_tensors(value, as_tensor, (*location, key), seen)
