"""Opens a user's images in the form that their network takes."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset

from ibau_lightning.data.arrays import read_npz
from ibau_lightning.data.batches import MAX_SIDE
from ibau_lightning.data.class_names import index_classes, is_known, whole_number
from ibau_lightning.data.folders import FileImages, Found, find_pictures
from ibau_lightning.data.framing import (
    Framing,
    Size,
    size_for,
    usual_size,
    white_of,
    within_reach,
)
from ibau_lightning.data.images import Images, Selection
from ibau_lightning.data.layouts import TABLE_SUFFIXES
from ibau_lightning.data.pool import FAIR_REACH, Pool, fair_order
from ibau_lightning.data.rows import Rows
from ibau_lightning.data.splits import split_rank
from ibau_lightning.errors import InputError
from ibau_lightning.models.classifier import Classifier, input_channels

_MOST_FILES_READ = 30_000
_UNRESIZED_IMAGES = 300


class Opened(NamedTuple):
    """A user's images.

    Attributes:
        names: The names of the classes, as far as they are known.
        spelled: Each label as the data spells it, be it a name or a number.
        framings: If the pictures have boxes: as they were read, and with `cropped` the other way.
        unresized: If the images were resized, gives a few hundred nearer to their own size.
    """

    pool: Pool
    names: dict[int, str]
    spelled: dict[int, str]
    framing: Framing
    framings: tuple[Images, Images] | None = None
    cropped: bool = False
    unresized: Callable[[], Pool] | None = None


@dataclass(frozen=True)
class UserData:
    """Reads images for `classifier`, at `size` if that is given.

    Attributes:
        classes: The user's class list.
        crop: Crop to the boxes in a table of labels.
        synonyms: What the model itself calls each class, for want of `classes`.
        framing: The fields of `Framing` that are settled, other than the size.
        as_released: Read exactly as earlier releases did, to resume one of their runs.
        advance: Is told of each image read.
    """

    classifier: Classifier
    classes: Sequence[str] | None
    size: Size | None
    crop: bool = True
    synonyms: Sequence[Sequence[str]] | None = None
    framing: Mapping[str, Any] | None = None
    as_released: bool = False
    advance: Callable[[int], None] = lambda count: None

    def __post_init__(self) -> None:
        if self.size and not 0 < min(self.size) <= max(self.size) <= MAX_SIDE:
            raise InputError(
                f"image_size={self.size} is not allowed: give sides from 1 to {MAX_SIDE}."
            )

    def read(self, source: str | Path | Dataset | Iterable[Any]) -> Opened:
        if not isinstance(source, str | Path):
            return self._read_rows(Rows(source))
        path = _readable(Path(source).expanduser())
        if path.is_dir() or path.suffix.lower() != ".npz":
            return self._read_pictures(path)
        arrays = read_npz(path, labels_needed=False)
        return self._read_rows(Rows(TensorDataset(arrays.images, arrays.labels)))

    def _read_rows(self, rows: Rows) -> Opened:
        framing = self._framing(rows.sizes, rows.brightest_of_deep())
        channels = self._channels(rows.are_grey, framing.size)
        framings = [framing, *self._nearer(framing, rows.sizes)[: rows.shuffled]]
        nearer: list[tuple[Tensor, Tensor]] = []

        def batches() -> Iterator[tuple[Tensor, Tensor]]:
            for framed, labels in rows.framed(framings, channels, self.classifier.normalisation):
                pixels, *other = (_in_colour(x) if channels == 3 else x for x in framed)
                nearer.extend((each, labels) for each in other)
                if len(nearer) >= _UNRESIZED_IMAGES:
                    del framings[1:]
                yield pixels, labels

        pool = self._gather(batches(), math.inf if self.as_released else rows.reach)
        indices = {}
        if rows.names:
            count = self._count_classes(pool.levels.shape[1], framing.size)
            indices = index_classes(rows.names, self.classes, count, self.synonyms)
        spelled = {index: name for name, index in indices.items()}
        some = rows.numbered(Pool.gather(nearer), indices) if nearer else None
        unresized = None if some is None else lambda: some
        pool = rows.numbered(pool, indices)
        return Opened(pool, self._names(spelled), spelled, framing, unresized=unresized)

    def _read_pictures(self, path: Path) -> Opened:
        found = find_pictures(path, self.classes)
        channels, sizes = input_channels(self.classifier.network) or 3, found.sizes()
        framing = self._framing(sizes, found.brightest_of_deep())
        count = self._count_classes(channels, framing.size)
        if self._are_no_classes(found, count):
            warnings.warn(
                f"The folders in {path} are not named after the network's classes, so the "
                "pictures are taken without labels. If they are classes, give the class list.",
                stacklevel=2,
            )
            found = found.without_labels(path)
        listing = found.listing(self.classes, count, self.synonyms)
        # A fair sample of a huge folder, of which the pool could keep only a part anyway.
        order = fair_order(len(listing.files))[:_MOST_FILES_READ]
        boxes, other_boxes = (listing.boxes, None) if self.crop else (None, listing.boxes)
        taken, other = (
            Selection(FileImages(listing, channels, framing, each), order)
            for each in (boxes, other_boxes)
        )
        pool = self._gather(taken.batches(), math.inf if self.as_released else FAIR_REACH)
        unresized = None
        for nearer in self._nearer(framing, sizes):
            some = Selection(
                FileImages(listing, channels, nearer, boxes), order[:_UNRESIZED_IMAGES]
            )
            unresized = partial(Pool.gather, some.batches())
        framings = (taken, other) if listing.boxes else None
        names = self._names(listing.names)
        return Opened(pool, names, listing.names, framing, framings, self.crop, unresized)

    def _gather(self, batches: Iterable[tuple[Tensor, Tensor]], reach: float) -> Pool:
        def counted() -> Iterator[tuple[Tensor, Tensor]]:
            for pixels, labels in batches:
                self.advance(len(labels))
                yield pixels, labels

        return Pool.gather(counted(), reach)

    def _framing(self, sizes: Sequence[Size], brightest: Iterable[float]) -> Framing:
        size = self.size or size_for(self.classifier.network, sizes, shrink=not self.as_released)
        if self.as_released:
            return Framing(size, interpolation=None)
        settled = dict(self.framing or {})
        settled["white"] = settled.get("white") or white_of(brightest)
        return Framing(size, **settled)

    @staticmethod
    def _nearer(framing: Framing, sizes: Sequence[Size]) -> list[Framing]:
        """The framing, if any, that would show more of the pictures than `framing` does."""
        stored = usual_size(sizes) or (MAX_SIDE, MAX_SIDE)
        size = within_reach(stored)
        if framing.size == stored or (size != stored and max(framing.size) >= max(size)):
            return []
        return [replace(framing, size=size)]

    def _channels(self, grey: bool, size: Size) -> int:
        channels = input_channels(self.classifier.network) or (1 if grey else 3)
        if grey and channels == 3:
            with suppress(InputError):  # The network may repeat the channel itself.
                self._count_classes(1, size)
                return 1
        return channels

    def _count_classes(self, channels: int, size: Size) -> int:
        grey = torch.full((2, channels, *size), 0.5).to(next(self.classifier.network.parameters()))
        return self.classifier.count_classes(grey)

    def _names(self, spelled: Mapping[int, str]) -> dict[int, str]:
        return dict(enumerate(self.classes or ())) or {
            index: name for index, name in spelled.items() if whole_number(name) != index
        }

    def _are_no_classes(self, found: Found, count: int) -> bool:
        """Whether the folders only sort a heap of photographs, as by the holiday."""
        names = {name for _, name in found.named}
        if self.classes or not found.folders or count in (len(names), len(found.folders)):
            return False
        if any(is_known(name, self.synonyms or (), count) for name in names):
            return False
        are_splits = all(split_rank(name) is not None for name in names)
        return bool(self.synonyms) or len(names) == 1 or are_splits


def _in_colour(pixels: Tensor) -> Tensor:
    return pixels.expand(-1, 3, -1, -1) if pixels.shape[1] == 1 else pixels


def _readable(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path} does not exist: give a folder of images, a CSV or an .npz file.")
    if path.is_file() and path.suffix.lower() not in (*TABLE_SUFFIXES, ".txt", ".npz"):
        raise InputError(
            f"{path} is not data that can be read: give a folder, a CSV or an .npz file."
        )
    return path
