"""Reads every image of a user's data by its position, a few at a time."""

import hashlib
import random
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Subset

from ibau_lightning.data.batches import NO_LABEL
from ibau_lightning.data.folders import FileImages
from ibau_lightning.data.framing import Framing
from ibau_lightning.data.large_arrays import ImagesOnDisk
from ibau_lightning.data.row_parser import Part, RowParser, in_channels
from ibau_lightning.data.rows import is_dataset, items_of
from ibau_lightning.errors import InputError, first_line
from ibau_lightning.exhaustion import is_out_of_memory


class Row(NamedTuple):
    """One image as the network takes it. If it could not be read, `error` says why."""

    position: int
    label: int
    pixels: Tensor | None
    error: str = ""


class Stream(ABC):
    """All of the data, in the order given, with duplicates and unreadable images in place."""

    @property
    @abstractmethod
    def length(self) -> int | None:
        """The number of images, if it is known before they are read."""

    @abstractmethod
    def read(self, groups: Iterable[Sequence[int]]) -> Iterator[list[Row]]:
        """The rows at each group of positions, less any beyond the end of the data.

        Positions must rise throughout. This may reseed the global random generators.
        """

    @abstractmethod
    def filepath(self, position: int) -> str:
        """The image's file, or "" if it has none."""

    def fingerprint(self) -> str:
        """Changes if files are added, removed or rewritten. It reads no image."""
        return str(self.length)

    def require_rereadable(self) -> None:  # noqa: B027
        """Refuse data that `read` cannot go through."""

    def load(self, positions: Tensor) -> Iterator[Tensor]:
        """The images at `positions`, which must rise and have been readable before."""
        for rows in self.read([position] for position in positions.tolist()):
            if not rows or rows[0].pixels is None:
                raise InputError("The data changed while it was read: repeat the run on a copy.")
            yield rows[0].pixels


@dataclass(frozen=True)
class FileStream(Stream):
    """Image files."""

    images: FileImages

    @property
    def length(self) -> int:
        return len(self.images)

    def read(self, groups: Iterable[Sequence[int]]) -> Iterator[list[Row]]:
        for group in groups:
            positions = [position for position in group if position < self.length]
            labels = self.images.labels[positions].tolist()
            yield [*map(_row, positions, labels, self.images.try_to_load(positions))]

    def filepath(self, position: int) -> str:
        return str(self.images.files[position])

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.images.labels.numpy().data)
        for file in self.images.files:
            with suppress(OSError, ValueError):
                status = file.stat()
                digest.update(ascii((file.name, status.st_size, status.st_mtime_ns)).encode())
        return digest.hexdigest()


@dataclass(frozen=True)
class PythonStream(Stream):
    """A Dataset, which is read by index, or a loader or list, which is read from its start.

    Attributes:
        source: The data.
        parser: Knows from the first images how this data is laid out and normalised.
        framing: How images are resized and cropped.
        channels: How many channels the images have once they are read.
        indices: The class index of each label that is a name.
        seed: Decides what a Dataset or loader that augments its images gives.
    """

    source: Any
    parser: RowParser
    framing: Framing
    channels: int
    indices: Mapping[str, int]
    seed: int

    @property
    def length(self) -> int | None:
        return len(self.source) if is_dataset(self.source) else None

    def require_rereadable(self) -> None:
        if isinstance(self.source, Iterator):
            raise InputError(
                "The data is an iterator, which can be read only once: give a list, a Dataset or "
                "a loader."
            )
        if is_dataset(self.source) and self.parser.has_seen_batches:
            raise InputError(
                "The Dataset's items are batches, so an image has no index of its own: give "
                "DataLoader(dataset, batch_size=None)."
            )

    def read(self, groups: Iterable[Sequence[int]]) -> Iterator[list[Row]]:
        if self.length is None:
            yield from self._from_the_start(groups)
            return
        for group in groups:
            positions = [position for position in group if position < self.length]
            seed_all((self.seed + group[0]) % 2**32)
            yield self._by_index(positions)

    def filepath(self, position: int) -> str:
        source: Any = self.source
        if isinstance(self.source, DataLoader):
            if not isinstance(self.source.sampler, list):  # The order is the loader's own.
                return ""
            source, position = self.source.dataset, self.source.sampler[position]
        while isinstance(subset := source, Subset):
            source, position = subset.dataset, int(subset.indices[position])
        samples = getattr(source, "samples", None)  # As in torchvision's ImageFolder.
        sample = (
            samples[position] if isinstance(samples, list) and position < len(samples) else None
        )
        file = sample[0] if isinstance(sample, tuple) and sample else None
        return str(file) if isinstance(file, str | Path) else ""

    def _by_index(self, positions: list[int]) -> list[Row]:
        if isinstance(self.source, ImagesOnDisk) and positions:  # Far faster than one by one.
            with suppress(InputError):
                part = Part(*self.source[torch.tensor(positions)])
                return [*map(Row, positions, part.labels.tolist(), self._framed(part))]
        rows = []
        for position in positions:
            try:
                (part,) = self.parser.parts(self.source[position])
                rows.append(self._single(position, part))
            except Exception as error:  # A Dataset's own code may fail in any way.
                rows.append(_row(position, NO_LABEL, error))
        return rows

    def _from_the_start(self, groups: Iterable[Sequence[int]]) -> Iterator[list[Row]]:
        seed_all(self.seed)
        parts = (part for item in items_of(self.source) for part in self.parser.parts(item))
        singles = enumerate(single for part in parts for single in part.singles())
        for group in groups:
            rows, wanted = [], set(group)
            for position, single in singles:
                if position in wanted:
                    rows.append(self._single(position, single))
                if position >= group[-1]:
                    break
            yield rows

    def _single(self, position: int, part: Part) -> Row:
        label = int(self.parser.class_indices(part.labels, self.indices))
        try:
            return Row(position, label, self._framed(part)[0])
        except (OSError, ValueError, SyntaxError, EOFError) as error:
            return _row(position, label, error)

    def _framed(self, part: Part) -> Tensor:
        pixels = in_channels(self.parser.frame(part, self.framing, self.channels), self.channels)
        if pixels.shape[1] != self.channels:
            raise InputError(f"It has {pixels.shape[1]} channels, unlike the other images.")
        return pixels


def seed_all(seed: int) -> None:
    """Seed the generators on the CPU that a Dataset's or a loader's code may use."""
    for seed_one in (random.seed, np.random.seed, torch.default_generator.manual_seed):
        seed_one(seed)


def _row(position: int, label: int, read: Tensor | Exception) -> Row:
    if isinstance(read, Tensor):
        return Row(position, label, read)
    if is_out_of_memory(read):
        raise read
    return Row(
        position, label, None, str(read) if isinstance(read, InputError) else first_line(read)
    )
