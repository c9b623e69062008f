"""Reads the images of a large .npz file a few at a time, so that they never all sit in memory."""

import math
import shutil
import struct
import tempfile
import weakref
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, TensorDataset

from ibau_lightning.data.arrays import (
    array_header,
    every_npz_split,
    explaining_damage,
    npz_labels,
    npz_members,
    read_npz,
    require_bounded,
    unit_range,
)
from ibau_lightning.data.batches import channels_first
from ibau_lightning.errors import InputError

_LARGEST_IN_MEMORY = 2**24
_BLOCK_BYTES = 2**22
# The part of a zip entry's own header that ends with the lengths of its name and its extra field.
_ZIP_HEADER = struct.Struct("<26xHH")


def open_npz(path: Path, every_split: bool = False) -> Any:
    """A Dataset of the images and labels of an .npz file, which may have no labels."""
    with explaining_damage(path), zipfile.ZipFile(path) as archive:
        if every_split:
            splits = every_npz_split(archive, path)
        else:
            splits = [npz_members(archive, path, labels_needed=False)]
        is_large = sum(member.file_size for member in archive.infolist()) > _LARGEST_IN_MEMORY
        on_disk = [ImagesOnDisk(path, members) for members in splits if is_large]
    parts: list[Any] = on_disk or [_in_memory(path, members) for members in splits]
    return ConcatDataset(parts) if len(parts) > 1 else parts[0]


def _in_memory(path: Path, members: list[str]) -> TensorDataset:
    arrays = read_npz(path, members=members)
    return TensorDataset(arrays.images, arrays.labels)


class ImagesOnDisk:
    """Indexed like a `TensorDataset`. A compressed array is first unpacked to a temporary file."""

    def __init__(self, path: Path, members: list[str]) -> None:
        self._path, self._members = path, members
        with zipfile.ZipFile(path) as archive:
            images, *labels = members
            member = archive.getinfo(images)
            with archive.open(member) as file:
                self._shape, self._fortran, self._dtype = array_header(file)
                channels_first(torch.empty(self._shape, device="meta"))
                if member.file_size - file.tell() != math.prod(self._shape) * self._dtype.itemsize:
                    raise EOFError("the array has another length than its header says")
                if member.compress_type != zipfile.ZIP_STORED:
                    require_bounded(self._shape, self._dtype)
                self._offset, self._extremes = file.tell(), _extremes(file, self._dtype)
            self._file, start = self._unpacked(archive, member)
            weakref.finalize(self, self._file.close)
            self._offset += start
            self.labels = npz_labels(archive, labels, self._shape[0])

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int | Tensor) -> tuple[Tensor, Tensor]:
        # Mapped anew each time, since the pages of a lasting map would count as our memory.
        mapped = np.memmap(
            self._file, self._dtype, "r", self._offset, self._shape, "F" if self._fortran else "C"
        )
        values = mapped[np.atleast_1d(index)]
        # With the whole array's extremes among them, all images are scaled alike.
        joined = np.concatenate([values.ravel(), self._extremes], dtype=self._extremes.dtype)
        images = channels_first(unit_range(torch.from_numpy(joined))[:-2].view(values.shape))
        return images[0] if isinstance(index, int) else images, self.labels[index]

    def __reduce__(self) -> Any:
        return ImagesOnDisk, (self._path, self._members)

    def _unpacked(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[IO[bytes], int]:
        """An open file that holds the member's plain bytes, and where in it they start."""
        if member.compress_type == zipfile.ZIP_STORED:
            whole = self._path.open("rb")
            whole.seek(member.header_offset)
            return whole, sum(_ZIP_HEADER.unpack(whole.read(_ZIP_HEADER.size))) + whole.tell()
        if member.file_size > shutil.disk_usage(tempfile.gettempdir()).free:
            raise InputError(
                "The temporary folder has no room to unpack the images: set TMPDIR to a larger "
                "one, or save them with numpy.savez, without compression."
            )
        unpacked = tempfile.TemporaryFile()  # noqa: SIM115
        with archive.open(member) as file:
            shutil.copyfileobj(file, unpacked)
        unpacked.flush()
        return unpacked, 0


def _extremes(file: IO[bytes], dtype: np.dtype) -> np.ndarray:
    """The lowest and highest finite value. Reading to the end also verifies the checksum."""
    found = np.empty(0, dtype.newbyteorder("="))
    while block := file.read(_BLOCK_BYTES):
        values = np.concatenate([found, np.frombuffer(block, dtype)], dtype=found.dtype)
        values = values[np.isfinite(values)] if dtype.kind == "f" else values
        found = np.array([values.min(), values.max()]) if len(values) else found
    return found if len(found) else np.zeros(2, found.dtype)
