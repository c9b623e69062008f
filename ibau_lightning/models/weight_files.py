"""Reads tensors from a file that is assumed to be hostile. No code in it ever runs."""

import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from ibau_lightning.errors import InputError, first_line
from ibau_lightning.files import existing_file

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


class _Skipped:
    """Stands in for NumPy's objects: they are not weights, so NumPy never sees their bytes."""

    def __init__(self, *args: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


_NUMPY_NAMES = ["numpy.ndarray", "numpy.dtype"] + [
    f"numpy.{core}.multiarray.{name}"
    for core in ("core", "_core")
    for name in ("_reconstruct", "scalar")
]


def read_weights(path: str | Path) -> list[StoredWeights]:
    """Every dict of tensors in the file, those under the usual keys first."""
    path = existing_file(path, "weights file")
    content = _read(path)
    from_lightning = isinstance(content, Mapping) and "pytorch-lightning_version" in content
    found = [
        StoredWeights(location, tensors, from_lightning)
        for location, tensors in _dicts_of_tensors(content, (), set())
    ]
    if not found:
        raise InputError(f"{path} holds no state dict (a dict of names to tensors). {_RESAVE}")
    return sorted(found, key=lambda stored: (not stored.is_usual, -len(stored.tensors)))


def _read(path: Path) -> Any:
    with path.open("rb") as file:
        head = file.read(64)
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the weights: run `git lfs pull`.")
    if not head or head.lstrip().lower().startswith((b"<!doctype", b"<html")):
        cause = "is a web page, not the weights" if head else "is empty"
        raise InputError(f"{path} {cause}: download it again.")
    try:
        _check_archive(path)
        if head[8:9] == b"{":
            return safetensors.torch.load_file(path)
        stand_ins: list[Any] = [(_Skipped, name) for name in _NUMPY_NAMES]
        with (
            path.open("rb") as file,
            torch.serialization.safe_globals(stand_ins),
            warnings.catch_warnings(action="ignore"),
        ):
            return torch.load(file, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except Exception as error:  # A damaged file can make a parser fail in any way.
        raise InputError(_why_unreadable(path, head, error)) from error


def _check_archive(path: Path) -> None:
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise InputError(f"{path} is a TorchScript program, which is code. {_RESAVE}")
    if size > MAX_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of 16 GiB. {_RESAVE}")


def _why_unreadable(path: Path, head: bytes, error: Exception) -> str:
    if isinstance(error, pickle.UnpicklingError):
        if named := re.search(r"GLOBAL ([\w.]+)", str(error)):
            return f"{path} holds a pickled object ({named[1]}), which could run code. {_RESAVE}"
        if head.startswith((b"\x80\x04", b"\x80\x05", b"PK")):
            return f"{path} is a pickle of a kind that cannot be read safely. {_RESAVE}"
    detail = "" if isinstance(error, pickle.UnpicklingError) else f" ({first_line(error)[:90]})"
    return (
        f"{path} is truncated, corrupt, or not a PyTorch or safetensors file{detail}: "
        "copy or download it again."
    )


def _dicts_of_tensors(
    content: Any, location: tuple[str, ...], seen: set[int]
) -> Iterator[tuple[tuple[str, ...], dict[str, Tensor]]]:
    if not isinstance(content, Mapping) or len(location) > _MAX_DEPTH or id(content) in seen:
        return
    seen.add(id(content))
    # dict.items, since a pickle can set an attribute called `items` on an OrderedDict.
    named = {key: value for key, value in dict.items(content) if isinstance(key, str)}  # type: ignore[arg-type,var-annotated]
    if tensors := {key: value for key, value in named.items() if isinstance(value, Tensor)}:
        yield location, tensors
    for key, value in named.items():
        if key != "_extra_state":  # Our own checkpoints keep the suspect's weights there.
            yield from _dicts_of_tensors(value, (*location, key), seen)
