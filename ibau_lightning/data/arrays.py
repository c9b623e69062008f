"""Reads NumPy's .npz and .npy files."""

import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import torch
from numpy.lib import format as npy
from torch import Tensor

from ibau_lightning.data.batches import (
    IMAGE_KEYS,
    LABEL_KEYS,
    NO_LABEL,
    as_labels,
    channels_first,
    split_pair,
    split_row,
)
from ibau_lightning.data.images import ArrayImages
from ibau_lightning.data.splits import announce, by_preference
from ibau_lightning.errors import InputError, first_line

MAX_BYTES = 8 * 2**30
_SPLIT_IN_KEY = re.compile("train(ing)?|test(ing)?|val(id(ation)?)?", re.IGNORECASE)
_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError)


def read_npz(path: Path, training: bool = False, members: list[str] | None = None) -> ArrayImages:
    """`members` are as from `npz_members`. Without them, the file must have labels."""
    with explaining_damage(path), zipfile.ZipFile(path) as archive:
        member, *others = members or npz_members(archive, path, training)
        with archive.open(member) as file:
            images = channels_first(unit_range(_read_array(file)))
        return ArrayImages(images, npz_labels(archive, others, len(images)))


def npz_members(
    archive: zipfile.ZipFile, path: Path, training: bool = False, labels_needed: bool = True
) -> list[str]:
    """The member that holds the images, and then the one with the labels, if there is one."""
    members = {name.removesuffix(".npy"): name for name in archive.namelist()}
    members = _one_split(members, path, training)
    unnamed = set(members) == {"arr_0", "arr_1"}
    bare = len(members) == 1 and not labels_needed
    return sorted(members.values()) if unnamed or bare else [*split_pair(members)]


def every_npz_split(archive: zipfile.ZipFile, path: Path) -> list[list[str]]:
    """As `npz_members`, for each split that has images, the training images first."""
    parts = _splits({name.removesuffix(".npy"): name for name in archive.namelist()})
    with_images = (name for name, part in parts.items() if _has_key(part, IMAGE_KEYS))
    names = by_preference(with_images, training=True)
    if len(names) > 1:
        order = ", then ".join(map(repr, names))
        warnings.warn(f"{path} is split into parts; the rows are those of {order}.", stacklevel=2)
    members = [[each for each in split_row(parts[name]) if each] for name in names]
    return members or [npz_members(archive, path, labels_needed=False)]


def npz_labels(archive: zipfile.ZipFile, members: list[str], count: int) -> Tensor:
    """The labels of `count` images. `members` is empty if they have none."""
    if not members:
        return torch.full((count,), NO_LABEL)
    with archive.open(members[0]) as file:
        labels = as_labels(_read_array(file))
    if len(labels) != count:
        raise InputError(f"It has {count} images and {len(labels)} labels: give one each.")
    return labels


def read_npy(path: Path) -> Tensor:
    with explaining_damage(path), path.open("rb") as file:
        return _read_array(file)


def unit_range(values: Tensor) -> Tensor:
    """Byte values kept in a wider type, as bytes or as fractions. Others are left as they are."""
    if values.dtype == torch.uint16:
        return values if values.numel() and values.int().max() > 255 else values.byte()
    if values.dtype == torch.uint8 or not values.numel():
        return values
    low, high = values.aminmax()
    if low >= 0 and 16 < high <= 255:
        return values.float() / 255 if values.is_floating_point() else values.byte()
    return values.float()


def _one_split(members: dict[str, str], path: Path, training: bool) -> dict[str, str]:
    parts = _splits(members)
    names = by_preference((name for name in parts if _has_pair(parts[name])), training)
    if not names:
        return members
    announce(path, names[0], training)
    return parts[names[0]]


def _splits(members: dict[str, str]) -> dict[str, dict[str, str]]:
    """Keys such as MedMNIST's `val_images` or Keras's `x_test`, by split and without its name."""
    parts: dict[str, dict[str, str]] = {}
    for key, member in () if _has_pair(members) else members.items():
        if found := _SPLIT_IN_KEY.search(key):
            rest = (key[: found.start()] + key[found.end() :]).strip("_- ")
            parts.setdefault(found[0], {})[rest] = member
    return parts


def _has_pair(members: dict[str, str]) -> bool:
    return _has_key(members, IMAGE_KEYS) and _has_key(members, LABEL_KEYS)


def _has_key(members: dict[str, str], keys: Collection[str]) -> bool:
    return any(key.lower() in keys for key in members)


def array_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type of the values."""
    first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    if dtype.kind not in "buif":
        raise InputError(f"An array holds {dtype}, not numbers: save plain numeric arrays.")
    return shape, fortran, dtype


def require_bounded(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if math.prod(shape) * dtype.itemsize > MAX_BYTES:
        raise InputError(f"An array of shape {shape} exceeds the limit of 8 GiB: use a part of it.")


def _read_array(file: IO[bytes]) -> Tensor:
    shape, _, dtype = array_header(file)
    require_bounded(shape, dtype)
    file.seek(0)
    values = npy.read_array(file, allow_pickle=False)
    return torch.from_numpy(values.astype(np.dtype(dtype).newbyteorder("="), copy=False))


@contextmanager
def explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except _DAMAGE as error:
        raise InputError(
            f"{path} is corrupt or not NumPy's ({first_line(error)}): save it again."
        ) from error
