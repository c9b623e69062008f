"""Opens both of `torch.save`'s formats, without `torch.load`."""

import io
import mmap
import pickle
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

from ibau_lightning.errors import InputError
from ibau_lightning.weights.pickles import Budget, IrregularError, Unpickled, read_pickle
from ibau_lightning.weights.tensors import Storage, storages_of

_ZIP_MAGIC = b"PK\x03\x04"
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
# Weights hardly compress, and PyTorch does not try.
_MOST_COMPRESSION = 100
_MOST_PICKLE_COMPRESSION = 10
_CHUNK = 2**20


class NotTorchFileError(pickle.UnpicklingError):
    """A sound pickle, but not one that `torch.save` wrote."""


class TorchFile(NamedTuple):
    pickled: Unpickled
    read: Callable[[Storage], Tensor]


@contextmanager
def open_torch_file(path: Path, max_bytes: int) -> Iterator[TorchFile]:
    """A damaged file may raise any exception, here or when a storage is read."""
    budget = Budget(path.stat().st_size)
    with path.open("rb") as file:
        if file.read(4) == _ZIP_MAGIC:
            # Each reader keeps its own place in the file.
            with zipfile.ZipFile(path) as zipped:
                archive = _Archive(path, zipped, file, max_bytes)
                yield TorchFile(read_pickle(io.BytesIO(archive.pickle), budget), archive.storage)
        else:
            with _mapped(file) as mapped:
                yield _from_legacy(mapped, budget)


def could_be_torch_file(path: Path) -> bool:
    """Whether `torch.load` might make something of a file that looks like another kind."""
    with path.open("rb") as file, _mapped(file) as mapped:
        magic = _LEGACY_MAGIC.to_bytes(10, "little")
        return mapped[:4] == _ZIP_MAGIC or _is_tar(mapped) or mapped.find(magic) >= 0


def _mapped(file: IO[bytes]) -> mmap.mmap:
    """Unlike a file, a map does not allocate whatever length a pickle claims."""
    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


class _Archive:
    """Python's reader bounds the sizes and checks the sums. PyTorch's must find the same bytes."""

    def __init__(self, path: Path, zipped: zipfile.ZipFile, file: IO[bytes], limit: int) -> None:
        self._zipped, self._file = zipped, file
        listed = [entry for entry in zipped.infolist() if not entry.is_dir()]
        self._entries = entries = {entry.filename.partition("/")[2]: entry for entry in listed}
        if "constants.pkl" in entries:
            raise InputError(f"{path} is a TorchScript program, which is code.")
        size, unpacked = path.stat().st_size, sum(entry.file_size for entry in listed)
        if unpacked > limit:
            raise InputError(f"{path} unpacks to more than the limit of 16 GiB.")
        if "data.pkl" not in entries:
            raise pickle.UnpicklingError("an archive without data.pkl")
        if (
            unpacked > _MOST_COMPRESSION * size + _CHUNK
            or entries["data.pkl"].file_size > _MOST_PICKLE_COMPRESSION * size + _CHUNK
        ):
            raise InputError(
                f"{path} unpacks to {unpacked // size} times its size, beyond the limit."
            )
        if len({name.lower() for name in entries}) < len(listed):
            raise IrregularError("it holds two records of one name")
        self.pickle = self._read("data.pkl")
        self._order = self._read("byteorder").decode() if "byteorder" in entries else "little"

    def storage(self, storage: Storage) -> Tensor:
        name = f"data/{storage.key}"
        content = self._read(name)
        _check_record(self._second_reader, name, content)
        return _as_tensor(content, storage, self._order)

    @cached_property
    def _second_reader(self) -> Any:
        self._file.seek(0)
        reader: Any = torch._C.PyTorchFileReader(self._file)
        _check_record(reader, "data.pkl", self.pickle)
        if "byteorder" in self._entries or reader.has_record("byteorder"):
            _check_record(reader, "byteorder", self._order.encode())
        if reader.has_record("constants.pkl") or self._order not in ("little", "big"):
            raise IrregularError("it hides its kind")
        return reader

    def _read(self, name: str) -> bytearray:
        entry, content = self._entries[name], bytearray()
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise pickle.UnpicklingError("unknown compression")
        if getattr(entry, "CRC", None) == 0:  # `torch.save` can be told to leave it out.
            del entry.CRC
        with self._zipped.open(entry) as member:
            while chunk := member.read(_CHUNK):
                content += chunk
        return content


def _check_record(reader: Any, name: str, content: bytes | bytearray) -> None:
    found = reader.has_record(name)
    # Newer versions of PyTorch can tell a wrong size without unpacking the record.
    if found and hasattr(reader, "get_record_size"):
        found = reader.get_record_size(name) == len(content)
    if not found or reader.get_record(name) != content:
        raise IrregularError("its records depend on the program that unpacks it")


def _from_legacy(file: mmap.mmap, budget: Budget) -> TorchFile:
    """Five pickles, and then each storage behind its length."""
    first = read_pickle(file, budget)
    if first.content != _LEGACY_MAGIC:
        raise NotTorchFileError
    if _is_tar(file):  # `torch.load` tries that first.
        raise IrregularError("it is a tar archive too")
    version, system, pickled, keys = (read_pickle(file, budget) for _ in range(4))
    storages, spans, start = storages_of(pickled), {}, file.tell()
    for key in keys.content:
        if not isinstance(key, str) or key in spans:
            raise IrregularError("its list of storages is not one of distinct names")
        length = int.from_bytes(file[start : start + 8], "little") * storages[key].dtype.itemsize
        spans[key] = slice(start + 8, start + 8 + length)
        start += 8 + length
        if start > len(file):
            raise EOFError("it ends within a tensor")
    calls = [call for each in (first, version, system, pickled, keys) for call in each.calls]
    return TorchFile(
        replace(pickled, calls=calls),
        lambda storage: _as_tensor(bytearray(file[spans[storage.key]]), storage, "little"),
    )


def _is_tar(file: mmap.mmap) -> bool:
    try:
        return bool(tarfile.TarInfo.frombuf(file[:512], "utf-8", "surrogateescape"))
    except tarfile.HeaderError:
        return False


def _as_tensor(content: bytearray, storage: Storage, byte_order: str) -> Tensor:
    if len(content) != storage.size:
        raise IrregularError("a storage has another size than it declares")
    if not content:
        return torch.empty(0, dtype=torch.uint8)
    values = torch.frombuffer(content, dtype=torch.uint8)
    if byte_order != sys.byteorder:
        values.untyped_storage().byteswap(storage.dtype)
    return values
