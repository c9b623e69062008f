"""Takes tensors out of both of `torch.save`'s formats, without `torch.load`."""

import io
import mmap
import pickle
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ibau_lightning.errors import InputError
from ibau_lightning.weights.pickles import Call, Name, Reference, Unpickled, read_pickle

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGE_TYPES = {
    "Double": torch.float64,
    "Float": torch.float32,
    "Half": torch.float16,
    "BFloat16": torch.bfloat16,
    "Long": torch.int64,
    "Int": torch.int32,
    "Short": torch.int16,
    "Char": torch.int8,
    "Bool": torch.bool,
    "ComplexFloat": torch.complex64,
    "ComplexDouble": torch.complex128,
    "QInt32": torch.int32,
}
_DTYPES = {f"torch.{n}": kind for n, kind in vars(torch).items() if isinstance(kind, torch.dtype)}
_DENSE = ("_rebuild_tensor", "_rebuild_tensor_v2", "_rebuild_tensor_v3")
_WRAPPERS = (
    "Parameter",
    "_rebuild_parameter",
    "_rebuild_parameter_with_state",
    "_rebuild_device_tensor_from_cpu_tensor",
)
_MOST_WRAPPERS = 4
_MOST_DIMENSIONS = 16
# A stride of zero repeats values, so a few bytes can pose as a huge layer.
_MOST_REPEATED = 2**16
# Weights hardly compress, and PyTorch does not try.
_MOST_COMPRESSION = 100
_MOST_PICKLE_COMPRESSION = 10
_CHUNK = 2**20


class NotTorchFileError(pickle.UnpicklingError):
    """A sound pickle, but not one that `torch.save` wrote."""


class TorchFile:
    """A file's pickle. A tensor's bytes are read only when it is asked for."""

    def __init__(
        self, pickled: Unpickled, read: Callable[[str], bytearray], byte_order: str = "little"
    ) -> None:
        self.pickled, self._read, self._swap = pickled, read, byte_order != sys.byteorder
        self._storages: dict[str, Tensor] = {}
        self._tensors: dict[Call, Tensor | None] = {}

    def tensor(self, value: Any) -> Tensor | None:
        """None if `value` is no tensor, and an empty meta tensor if it is not a dense one."""
        if not isinstance(value, Call):
            return None
        if value not in self._tensors:
            self._tensors[value] = self._rebuild(value)
        return self._tensors[value]

    def _rebuild(self, call: Any) -> Tensor | None:
        for _ in range(_MOST_WRAPPERS):
            if not isinstance(call, Call) or not call.path.startswith("torch."):
                return None
            function = call.path.rpartition(".")[2]
            if function in _DENSE:
                return self._dense(function, call.args)
            if function == "_rebuild_from_type_v2":
                call = Call(call.args[0].path, call.args[2])
            elif function in _WRAPPERS:
                call = (call.args or call.state)[0]
            else:
                return _unusable() if function.startswith("_rebuild") else None
        return None

    def _dense(self, function: str, args: Any) -> Tensor:
        reference, offset, size, stride = args[:4]
        dtype, key = _storage_type_and_key(reference)
        metadata = args[6:7]
        if function == "_rebuild_tensor_v3":
            dtype, metadata = _DTYPES[args[6].path], args[7:8]
        if len(reference.id) > 5 and reference.id[5]:  # A view of a storage, before PyTorch 0.4.
            offset += int(reference.id[5][1])
        size, stride = _whole_numbers(size), _whole_numbers(stride)
        if key not in self._storages:
            self._storages[key] = self._storage(key, dtype)
        values = self._storages[key].view(dtype)
        tensor = values.as_strided(size, stride, _whole_numbers((offset,))[0])
        lazily_negated = metadata and isinstance(metadata[0], dict) and metadata[0].get("neg")
        if lazily_negated or tensor.numel() > max(len(values), _MOST_REPEATED):
            return _unusable()
        return tensor

    def _storage(self, key: str, dtype: torch.dtype) -> Tensor:
        content = self._read(key)
        if not content:
            return torch.empty(0, dtype=torch.uint8)
        values = torch.frombuffer(content, dtype=torch.uint8)
        return values.view(-1, dtype.itemsize).flip(1).flatten() if self._swap else values


@contextmanager
def open_torch_file(path: Path, max_bytes: int) -> Iterator[TorchFile]:
    """A damaged file may raise any exception, here or when a tensor is asked for."""
    with path.open("rb") as file:
        if file.read(4) == b"PK\x03\x04":
            with zipfile.ZipFile(file) as archive:
                yield _from_archive(path, archive, max_bytes)
        else:
            # Unlike a file, a map does not allocate whatever length a pickle claims.
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                yield _from_legacy(mapped)


def _from_archive(path: Path, archive: zipfile.ZipFile, max_bytes: int) -> TorchFile:
    entries = {entry.filename.partition("/")[2]: entry for entry in archive.infolist()}
    if "constants.pkl" in entries:
        raise InputError(f"{path} is a TorchScript program, which is code.")
    size, unpacked = path.stat().st_size, sum(entry.file_size for entry in entries.values())
    if unpacked > max_bytes:
        raise InputError(f"{path} unpacks to more than the limit of 16 GiB.")
    if "data.pkl" not in entries:
        raise pickle.UnpicklingError("an archive without data.pkl")
    if (
        unpacked > _MOST_COMPRESSION * size + _CHUNK
        or entries["data.pkl"].file_size > _MOST_PICKLE_COMPRESSION * size + _CHUNK
    ):
        raise InputError(f"{path} unpacks to {unpacked // size} times its size, beyond the limit.")

    def read(name: str) -> bytearray:
        entry, content = entries[name], bytearray()
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise pickle.UnpicklingError("unknown compression")
        if entry.CRC == 0:  # `torch.save` can be told to leave it out.
            del entry.CRC
        with archive.open(entry) as member:
            while chunk := member.read(_CHUNK):
                content += chunk
        return content

    pickled = read_pickle(io.BytesIO(read("data.pkl")))
    big_endian = "byteorder" in entries and read("byteorder") == b"big"
    return TorchFile(pickled, lambda key: read(f"data/{key}"), "big" if big_endian else "little")


def _from_legacy(file: mmap.mmap) -> TorchFile:
    """Five pickles, and then each storage behind its length."""
    if read_pickle(file).content != _LEGACY_MAGIC:
        raise NotTorchFileError
    _version, _system, pickled, keys = (read_pickle(file) for _ in range(4))
    storages = (each for each in pickled.references if each.id[0] == "storage")
    dtypes = {key: dtype for dtype, key in map(_storage_type_and_key, storages)}
    spans, start = {}, file.tell()
    for key in map(_storage_key, keys.content):
        length = int.from_bytes(file[start : start + 8], "little") * dtypes[key].itemsize
        spans[key] = slice(start + 8, start + 8 + length)
        start += 8 + length
        if start > len(file):
            raise EOFError("it ends within a tensor")
    return TorchFile(pickled, lambda key: bytearray(file[spans[key]]))


def _storage_type_and_key(reference: Reference) -> tuple[torch.dtype, str]:
    _, kind, key = reference.id[:3]
    if not isinstance(kind, Name):
        raise pickle.UnpicklingError("a storage has no type")
    name = kind.path.rpartition(".")[2].removesuffix("Storage")
    return _STORAGE_TYPES.get(name, torch.uint8), _storage_key(key)


def _storage_key(key: Any) -> str:
    if not isinstance(key, str) or len(key) > 100:
        raise pickle.UnpicklingError("a storage has no name")
    return key


def _whole_numbers(values: Any) -> tuple[int, ...]:
    if isinstance(values, Call) and values.path == "torch.Size":
        values = values.args[0]
    if len(values) > _MOST_DIMENSIONS or not all(type(v) is int and v >= 0 for v in values):
        raise pickle.UnpicklingError("a tensor has no valid shape")
    return tuple(values)


def _unusable() -> Tensor:
    return torch.empty(0, device="meta")
