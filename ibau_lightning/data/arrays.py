"""Reads NumPy's .npz and .npy files."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np
import torch
from numpy.lib import format as npy
from torch import Tensor

from ibau_lightning.data.batches import as_labels, channels_first, split_pair
from ibau_lightning.data.images import ArrayImages
from ibau_lightning.errors import InputError, first_line

MAX_BYTES = 8 * 2**30
_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError)


def read_npz(path: Path) -> ArrayImages:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy"): name for name in archive.namelist()}
            unnamed = set(members) == {"arr_0", "arr_1"}
            arrays = []
            for member in sorted(members.values()) if unnamed else split_pair(members):
                with archive.open(member) as file:
                    arrays.append(_read_array(file))
        images, labels = channels_first(unit_range(arrays[0])), as_labels(arrays[1])
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    if len(images) != len(labels):
        raise InputError(
            f"{path} has {len(images)} images and {len(labels)} labels: give one each."
        )
    return ArrayImages(images, labels)


def read_npy(path: Path) -> Tensor:
    try:
        with path.open("rb") as file:
            return _read_array(file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except _DAMAGE as error:
        raise _damaged(path, error) from error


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


def _read_array(file: IO[bytes]) -> Tensor:
    first_version = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(
        file
    )
    if dtype.kind not in "buif":
        raise InputError(f"An array holds {dtype}, not numbers: save plain numeric arrays.")
    if math.prod(shape) * dtype.itemsize > MAX_BYTES:
        raise InputError(f"An array of shape {shape} exceeds the limit of 8 GiB: use a part of it.")
    file.seek(0)
    values = npy.read_array(file, allow_pickle=False)
    return torch.from_numpy(values.astype(np.dtype(dtype).newbyteorder("="), copy=False))


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is corrupt or not NumPy's ({first_line(error)}): save it again.")
