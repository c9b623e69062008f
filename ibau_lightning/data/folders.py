"""Finds image files in a folder, in folders by class, or through a table of labels."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TypeVar

import torch
from lightning.pytorch.utilities import suggested_max_num_workers
from PIL import Image, ImageOps
from torch import Tensor

from ibau_lightning.data.batches import NO_LABEL
from ibau_lightning.data.class_names import composed, index_classes
from ibau_lightning.data.framing import Framing, Size
from ibau_lightning.data.image_files import (
    Box,
    from_pil,
    images_under,
    is_deep,
    opened,
    upright_size,
    visible,
)
from ibau_lightning.data.images import Images
from ibau_lightning.data.label_table import Entry, is_image_name
from ibau_lightning.data.layouts import find_all_labels, find_labels
from ibau_lightning.data.paths import PathList
from ibau_lightning.data.splits import announce, by_preference
from ibau_lightning.data.table_files import labelled_files, one_label_each, table_rows
from ibau_lightning.errors import InputError

_SIZES_TO_SAMPLE = 200
# Each holds one image at its full size.
_MOST_THREADS = 8
_LARGE = 2_000_000

Fact = TypeVar("Fact")


@dataclass(frozen=True)
class Listing:
    """Image files, their class indices, the names that those came from, and any boxes."""

    files: list[Path] | PathList
    labels: Tensor
    names: dict[int, str]
    boxes: Sequence[Box | None] | None = None


class FileImages(Images):
    """Images that are decoded, cropped and framed, in parallel, when they are asked for."""

    def __init__(
        self,
        listing: Listing,
        channels: int,
        framing: Framing,
        boxes: Sequence[Box | None] | None = None,
    ) -> None:
        self.files, self.labels = listing.files, listing.labels
        self.channels, self.framing, self.boxes = channels, framing, boxes

    def load(self, indices: Tensor) -> Tensor:
        images = []
        for image in self.try_to_load(indices.tolist()):
            if isinstance(image, InputError):
                raise image
            images.append(image)
        return torch.stack(images)

    def try_to_load(self, indices: Sequence[int]) -> list[Tensor | InputError]:
        """Each image, or the reason why its file cannot be read."""

        def attempt(index: int) -> Tensor | InputError:
            try:
                return self._read(index)
            except InputError as error:
                return error

        threads = min(_MOST_THREADS, suggested_max_num_workers(1) + 1)
        # The threads' own filters of warnings overlap, and could leave one in place.
        with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(threads) as workers:
            return list(workers.map(attempt, indices))

    def _read(self, index: int) -> Tensor:
        path, box = self.files[index], self.boxes[index] if self.boxes else None
        with opened(path) as image:
            deep = is_deep(image)
            if not box and self.framing.interpolation and math.prod(image.size) > _LARGE:
                side = math.ceil(2 * max(self.framing.size) / self.framing.crop)
                image.draft(None, (side, side))  # A JPEG then decodes at up to an eighth.
            ImageOps.exif_transpose(image, in_place=True)
            part = _cropped(image, box, path) if box else image
            return self.framing.of_pil(part, self.channels, deep)


def _cropped(image: Image.Image, box: Box, path: Path) -> Image.Image:
    left, top, right, bottom = box
    if left >= image.width or top >= image.height:
        raise InputError(f"The box {box} lies outside {path}: correct its Roi columns.")
    part = image.crop((left, top, min(right, image.width), min(bottom, image.height)))
    vars(part).update(format=image.format, tag_v2=getattr(image, "tag_v2", {}))  # Its depth.
    return part


def find_images(
    path: Path, classes: Sequence[str] | None, training: bool = False, keep_repeats: bool = False
) -> "Found":
    """List the image files of a data set, or of one of its splits, without decoding them.

    Args:
        path: A table of labels, a folder of images or of class folders, or a folder that holds one.
        classes: The class list, which may settle a table's encoding.
        training: Of several splits, prefer the training images.
        keep_repeats: A file that a table names twice is listed twice.
    """
    source = find_labels(path, training)
    return _not_empty(_listed(source, classes, keep_repeats, keep_unreadable=False), path)


def find_every_image(path: Path, classes: Sequence[str] | None) -> "Found":
    """List all rows of a table, or all image files under a folder, readable or not.

    The labelled splits come first, from the training images on. The other files have no label.
    """
    first, *others = sources = find_all_labels(path)
    found = _listed(first, classes, keep_repeats=True, keep_unreadable=True)
    known = {*found.names}
    if sources != [path]:
        seen = {hash(file) for file in found.files}  # Far smaller than the paths.
        for source in others:
            part = _listed(source, classes, keep_repeats=True, keep_unreadable=True)
            new = [place for place, file in enumerate(part.files) if hash(file) not in seen]
            # A split that spells the classes another way cannot share their order.
            found = found.extended(part, new, labelled=not known.isdisjoint(part.names))
            seen.update(map(hash, part.files))
        rest = PathList(file for file in images_under(path) if hash(file) not in seen)
    else:
        rest = _loose_images(path) if path.is_dir() and found.labelled else PathList()
    found = found.extended(Found(rest, [], [], None), range(len(rest)), labelled=False)
    return _not_empty(found, path)


def _not_empty(found: "Found", path: Path) -> "Found":
    if not found.files:
        raise InputError(
            f"{path} is empty of images: put them in it, in one folder per class, "
            "or list them in a CSV with the columns 'file' and 'label'."
        )
    return found


def _loose_images(folder: Path) -> PathList:
    return PathList(file for file in visible(folder) if is_image_name(file.name) and file.is_file())


def _listed(
    source: Path, classes: Sequence[str] | None, keep_repeats: bool, keep_unreadable: bool
) -> "Found":
    """The files of one table of labels, or of one folder of images or of class folders."""
    files, names = PathList(), list[str]()
    if source.is_file():
        folders, rows = [], table_rows(source, classes, "keep" if keep_unreadable else "refuse")
        if not keep_unreadable:
            distinct = one_label_each(source, rows)
            rows = rows if keep_repeats else [*distinct.items()]
        files.extend(file for file, _ in rows)
        names += (sys.intern(composed(entry.label)) for _, entry in rows)
        entries = {file: entry for file, entry in rows if entry.box}
    else:
        folders = [entry for entry in visible(source) if entry.is_dir()]
        for folder in folders:
            files.extend(images_under(folder))
            names += [composed(folder.name)] * (len(files) - len(names))
        entries = _gtsrb_entries(folders)
        loose = _loose_images(source)
        # A few beside class folders are only samples or plots.
        if len(loose) > len(files):
            loose.extend(files)
            return Found(loose, [""] * len(loose), [], None, keep_unreadable)
    boxes = _fitting_boxes(files, entries, source)
    return Found(files, names, [composed(each.name) for each in folders], boxes, keep_unreadable)


@dataclass(frozen=True)
class Found:
    """Image files with the names of their classes, whose indices may depend on the network.

    The name is empty for an image without a label.
    """

    files: PathList
    names: list[str]
    folders: list[str]
    boxes: list[Box | None] | None
    keep_unreadable: bool = False

    @property
    def labelled(self) -> bool:
        return any(self.names)

    def extended(self, other: "Found", places: Sequence[int], labelled: bool) -> "Found":
        """These files, and then those at `places` in `other`."""
        if not places:
            return self
        files = PathList(chain(self.files, (other.files[place] for place in places)))
        names = self.names + [other.names[place] if labelled else "" for place in places]
        boxes = [*(self.boxes or [None] * len(self.files))]
        boxes += (other.boxes[place] if other.boxes else None for place in places)
        return replace(self, files=files, names=names, boxes=boxes if any(boxes) else None)

    def sizes(self) -> list[Size]:
        """Of a sample of the images."""
        return self._of_a_sample(upright_size)

    def brightest_of_deep(self) -> Iterator[float]:
        def brightest(file: Path) -> float | None:
            with opened(file) as image:
                return float(from_pil(image).max()) if is_deep(image) else None

        yield from (high for high in self._of_a_sample(brightest) if high is not None)

    def without_labels(self, source: Path, every_split: bool) -> "Found":
        kept = set(self.names)
        splits = by_preference(kept, training=False)
        if len(splits) == len(kept) > 1 and not every_split:
            announce(source, splits[0], training=False)
            kept = {splits[0]}
        files = PathList(f for f, name in zip(self.files, self.names, strict=True) if name in kept)
        return Found(files, [""] * len(files), [], None, self.keep_unreadable)

    def listing(
        self,
        classes: Sequence[str] | None,
        num_classes: int | None,
        synonyms: Sequence[Sequence[str]] | None = None,
    ) -> Listing:
        if not self.labelled:
            return Listing(self.files, torch.full((len(self.files),), NO_LABEL), {})
        found = present = [name for name in dict.fromkeys(self.names) if name]
        if len(self.folders) == num_classes and not any(name.isdigit() for name in found):
            found = self.folders  # An empty one keeps its place.
        indices = index_classes(found, classes, num_classes, synonyms)
        for name in present:
            if indices[name] < 0 or (num_classes and indices[name] >= num_classes):
                limit = f" to {num_classes - 1}" if num_classes else ""
                file = self.files[self.names.index(name)]
                raise InputError(
                    f"Label {name} of {file} is out of range: number classes from 0{limit}."
                )
        labels = torch.tensor([indices[name] if name else NO_LABEL for name in self.names])
        names = {index: name for name, index in indices.items()}
        return Listing(self.files, labels, names, self.boxes)

    def _of_a_sample(self, measure: Callable[[Path], Fact]) -> list[Fact]:
        facts, errors = [], []
        for index in range(0, len(self.files), max(1, len(self.files) // _SIZES_TO_SAMPLE)):
            try:
                facts.append(measure(self.files[index]))
            except InputError as error:
                errors.append(error)
        if errors and not (facts and self.keep_unreadable):
            raise errors[0]
        return facts


def _gtsrb_entries(folders: Sequence[Path]) -> dict[Path, Entry]:
    """GTSRB's training set has a table of boxes in each class folder."""
    entries: dict[Path, Entry] = {}
    for table in (folder / f"GT-{folder.name}.csv" for folder in folders):
        if table.is_file():
            entries |= labelled_files(table, skip_missing=True)
    return entries


def _fitting_boxes(
    files: PathList, entries: Mapping[Path, Entry], source: Path
) -> list[Box | None] | None:
    """None if there are no boxes, or if the images were cropped or resized since."""
    boxed = [(file, entry.box, entry.size) for file, entry in entries.items() if entry.box]
    for file, (_, _, right, bottom), size in boxed[:: max(1, len(boxed) // _SIZES_TO_SAMPLE)]:
        try:
            height, width = upright_size(file)
        except InputError:  # Reading the file reports that.
            continue
        if size not in (None, (height, width)) or right > width or bottom > height:
            warnings.warn(
                f"The Roi columns in {source} are for images of another size than {file}, so "
                "no image is cropped.",
                stacklevel=2,
            )
            return None
    return [entries[file].box if file in entries else None for file in files] if boxed else None
