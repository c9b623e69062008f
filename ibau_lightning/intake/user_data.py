"""Opens a user's images in the form that their network takes."""

import warnings
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn
from torch.utils.data import Dataset

from ibau_lightning.data.batches import MAX_SIDE, NO_LABEL, images_per_batch
from ibau_lightning.data.class_names import index_classes, is_known, whole_number
from ibau_lightning.data.folders import FileImages, Found, find_every_image, find_images
from ibau_lightning.data.framing import (
    Framing,
    Size,
    size_for,
    usual_size,
    white_of,
    within_reach,
)
from ibau_lightning.data.images import Images, Selection
from ibau_lightning.data.large_arrays import open_npz
from ibau_lightning.data.layouts import TABLE_SUFFIXES
from ibau_lightning.data.pool import FAIR_REACH, SAMPLING_SEED, Pool, fair_order
from ibau_lightning.data.row_parser import in_channels
from ibau_lightning.data.rows import Rows, in_dataset_order
from ibau_lightning.data.splits import split_rank
from ibau_lightning.data.streams import FileStream, PythonStream, Stream, seed_all
from ibau_lightning.errors import InputError
from ibau_lightning.models.classifier import Classifier, input_channels
from ibau_lightning.weights.facts import ModelFacts, facts_of

Data = str | Path | Dataset | Iterable[Any]

_MOST_FILES_READ = 30_000
_UNRESIZED_IMAGES = 300


class Origins(NamedTuple):
    """Where a pool's images came from. A duplicate has an entry of its own.

    Attributes:
        positions: Each image's position in the data as given, in rising order.
        labels: The label that it has there.
        rows: Its index in the pool.
    """

    positions: Tensor
    labels: Tensor
    rows: Tensor


class Opened(NamedTuple):
    """A user's images.

    Attributes:
        pool: A fair sample of the distinct images, or all of them if they fit.
        origins: Where in the data those are.
        stream: All of the data, to be read a few images at a time.
        names: The names of the classes, as far as they are known.
        spelled: Each label as the data spells it, be it a name or a number.
        framings: If the images have boxes: as they were read, and with `cropped` the other way.
        unresized: If the images were resized, gives a few hundred nearer to their own size.
    """

    pool: Pool
    origins: Origins
    stream: Stream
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
        advance: Is told of each image read.
        seed: A loader that shuffles or augments must give the same images when a run is resumed.
        every_image: The stream has every split, and the images that are unlabelled or unreadable.
            An unreadable one is then left out of the pool, instead of the data being refused.
    """

    classifier: Classifier
    classes: Sequence[str] | None
    size: Size | None
    crop: bool = True
    synonyms: Sequence[Sequence[str]] | None = None
    framing: Mapping[str, Any] | None = None
    advance: Callable[[int], None] = lambda count: None
    seed: int = 0
    every_image: bool = False

    def __post_init__(self) -> None:
        if self.size and not 0 < min(self.size) <= max(self.size) <= MAX_SIDE:
            raise InputError(
                f"image_size={self.size} is not allowed: give sides from 1 to {MAX_SIDE}."
            )

    @staticmethod
    def facts_of(network: nn.Module) -> ModelFacts | None:
        """What a module that did not come from a folder declares about its input."""
        return facts_of(network)

    def read(self, source: Data) -> Opened:
        with isolate_rng():
            seed_all(self.seed)
            if not isinstance(source, str | Path):
                return self._read_rows(self._ordered(source))
            path = _readable(Path(source).expanduser())
            if path.is_dir() or path.suffix.lower() != ".npz":
                return self._read_files(path)
            return self._read_rows(open_npz(path, self.every_image))

    def _sampling_seed(self) -> int:
        return SAMPLING_SEED

    def _ordered(self, source: Any) -> Any:
        return in_dataset_order(source)

    def _read_rows(self, source: Any) -> Opened:
        rows = Rows(source, self.every_image, self._sampling_seed())
        framing = self._framing(rows.sizes, rows.brightest_of_deep())
        channels = self._channels(rows.are_grey, framing.size)
        framings = [framing, *self._nearer(framing, rows.sizes)[: rows.shuffled]]
        nearer: list[tuple[Tensor, Tensor]] = []

        def batches() -> Iterator[tuple[Tensor, Tensor]]:
            for framed, labels in rows.framed(framings, channels, self.classifier.normalisation):
                pixels, *other = (in_channels(each, channels) for each in framed)
                nearer.extend((each, labels) for each in other)
                if len(nearer) >= _UNRESIZED_IMAGES:
                    del framings[1:]
                yield pixels, labels

        pool, origins = self._gather(batches(), rows.positions, rows.reach)
        indices, channels = {}, pool.levels.shape[1]
        if rows.names:
            count = self._count_classes(channels, framing.size)
            indices = index_classes(rows.names, self.classes, count, self.synonyms)
        spelled = {index: name for name, index in indices.items()}
        some = rows.numbered(Pool.gather(nearer), indices).labelled_part() if nearer else None
        pool = rows.numbered(pool, indices)
        origins = origins._replace(labels=rows.parser.class_indices(origins.labels, indices))
        names = self._names(spelled)
        # A rare class may be in the data and not in the sample.
        by_name = {name: index for index, name in names.items()} | indices
        stream = PythonStream(source, rows.parser, framing, channels, by_name, self.seed)
        unresized = None if some is None else lambda: some
        return Opened(pool, origins, stream, names, spelled, framing, unresized=unresized)

    def _read_files(self, path: Path) -> Opened:
        if self.every_image:
            found = find_every_image(path, self.classes)
        else:
            found = find_images(path, self.classes, keep_repeats=True)
        channels, sizes = input_channels(self.classifier.network) or 3, found.sizes()
        framing = self._framing(sizes, found.brightest_of_deep())
        count = self._count_classes(channels, framing.size)
        if self._are_no_classes(found, count):
            warnings.warn(
                f"The folders in {path} are not named after the network's classes, so the "
                "images are taken without labels. If they are classes, give the class list.",
                stacklevel=2,
            )
            found = found.without_labels(path, self.every_image)
        listing = found.listing(self.classes, count, self.synonyms)
        boxes, other_boxes = (listing.boxes, None) if self.crop else (None, listing.boxes)
        files, positions = FileImages(listing, channels, framing, boxes), array("q")

        def batches() -> Iterator[tuple[Tensor, Tensor]]:
            # A fair sample of a huge folder, of which the pool could keep only a part anyway.
            sample = fair_order(len(files), self._sampling_seed())[:_MOST_FILES_READ]
            for part in sample.split(images_per_batch((channels, *framing.size))):
                images = []
                for position, image in zip(part, files.try_to_load(part.tolist()), strict=True):
                    if isinstance(image, Tensor):
                        images.append(image)
                        positions.append(int(position))
                    elif not self.every_image:
                        raise image
                if images:
                    yield torch.stack(images), files.labels[positions[-len(images) :].tolist()]

        def readable(framing: Framing, boxes: Sequence[Any] | None, most: int | None) -> Images:
            chosen = torch.tensor(positions.tolist())
            if pool.labelled:  # These images are for the checks, which need their labels.
                chosen = chosen[files.labels[chosen] != NO_LABEL]
            return Selection(FileImages(listing, channels, framing, boxes), chosen[:most])

        pool, origins = self._gather(batches(), positions, FAIR_REACH)
        nearer, framings = self._nearer(framing, sizes), None
        if listing.boxes:
            framings = readable(framing, boxes, None), readable(framing, other_boxes, None)

        def unresized() -> Pool:
            return Pool.gather(readable(nearer[0], boxes, _UNRESIZED_IMAGES).batches())

        return Opened(
            pool,
            origins,
            FileStream(files),
            self._names(listing.names),
            listing.names,
            framing,
            framings,
            self.crop,
            unresized if nearer else None,
        )

    def _gather(
        self, batches: Iterable[tuple[Tensor, Tensor]], positions: Sequence[int], reach: float
    ) -> tuple[Pool, Origins]:
        """`positions` grows by each image's position as `batches` is read."""
        keys, labels = array("Q"), array("q")

        def counted() -> Iterator[tuple[Tensor, Tensor]]:
            for batch in batches:
                self.advance(len(batch[1]))
                labels.extend(batch[1].tolist())
                yield batch

        pool = Pool.gather(counted(), reach, keys)
        # The pool holds the images with the highest keys, in the order of those keys.
        rows = np.unique(keys, return_inverse=True)[1]
        rows -= rows.max() + 1 - len(pool)
        order = np.argsort(positions, kind="stable")
        kept = order[rows[order] >= 0]
        columns = (np.asarray(each)[kept] for each in (positions, labels, rows))
        return pool, Origins(*map(torch.from_numpy, columns))

    def _framing(self, sizes: Sequence[Size], brightest: Iterable[float]) -> Framing:
        settled = dict(self.framing or {})
        settled["white"] = settled.get("white") or white_of(brightest)
        return Framing(self.size or size_for(self.classifier.network, sizes), **settled)

    @staticmethod
    def _nearer(framing: Framing, sizes: Sequence[Size]) -> list[Framing]:
        """The framing, if any, that would show more of the images than `framing` does."""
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
        names = set(found.names) - {""}
        if self.classes or not found.folders or count in (len(names), len(found.folders)):
            return False
        if any(is_known(name, self.synonyms or (), count) for name in names):
            return False
        are_splits = all(split_rank(name) is not None for name in names)
        return bool(self.synonyms) or len(names) == 1 or are_splits


def _readable(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path} does not exist: give a folder of images, a CSV or an .npz file.")
    if path.is_file() and path.suffix.lower() not in (*TABLE_SUFFIXES, ".txt", ".npz"):
        raise InputError(
            f"{path} is not data that can be read: give a folder, a CSV or an .npz file."
        )
    return path
