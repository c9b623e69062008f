"""Finds pictures in a folder, in folders by class, or through a table of labels."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import torch
from lightning.pytorch.utilities import suggested_max_num_workers
from PIL import Image, ImageOps
from torch import Tensor

from ibau_lightning.data.batches import NO_LABEL
from ibau_lightning.data.class_names import composed, index_classes
from ibau_lightning.data.framing import Framing, Size
from ibau_lightning.data.images import Images
from ibau_lightning.data.label_table import Entry, is_picture
from ibau_lightning.data.layouts import find_labels
from ibau_lightning.data.pictures import (
    Box,
    from_pil,
    is_deep,
    opened,
    picture_size,
    pictures_under,
    visible,
)
from ibau_lightning.data.splits import announce, by_preference
from ibau_lightning.data.table_files import labelled_files
from ibau_lightning.errors import InputError

_SIZES_TO_SAMPLE = 200
# Each holds one picture at its full size.
_MOST_THREADS = 8
_LARGE = 2_000_000


@dataclass(frozen=True)
class Listing:
    """Picture files, their class indices, the names that those came from, and any boxes."""

    files: list[Path]
    labels: Tensor
    names: dict[int, str]
    boxes: Sequence[Box | None] | None = None


class FileImages(Images):
    """Pictures that are decoded, cropped and framed, in parallel, when they are asked for."""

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
        threads = min(_MOST_THREADS, suggested_max_num_workers(1) + 1)
        # The threads' own filters of warnings overlap, and could leave one in place.
        with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(threads) as workers:
            return torch.stack(list(workers.map(self._read, indices.tolist())))

    def _read(self, index: int) -> Tensor:
        path, box = self.files[index], self.boxes[index] if self.boxes else None
        with opened(path) as picture:
            deep = is_deep(picture)
            if not box and self.framing.interpolation and math.prod(picture.size) > _LARGE:
                side = math.ceil(2 * max(self.framing.size) / self.framing.crop)
                picture.draft(None, (side, side))  # A JPEG then decodes at up to an eighth.
            ImageOps.exif_transpose(picture, in_place=True)
            part = _cropped(picture, box, path) if box else picture
            return self.framing.of_picture(part, self.channels, deep)


def _cropped(picture: Image.Image, box: Box, path: Path) -> Image.Image:
    left, top, right, bottom = box
    if left >= picture.width or top >= picture.height:
        raise InputError(f"The box {box} lies outside {path}: correct its Roi columns.")
    part = picture.crop((left, top, min(right, picture.width), min(bottom, picture.height)))
    vars(part).update(format=picture.format, tag_v2=getattr(picture, "tag_v2", {}))  # Its depth.
    return part


def find_pictures(path: Path, classes: Sequence[str] | None, training: bool = False) -> "Found":
    """`path` is a table of labels, a folder of pictures or of class folders, or holds one."""
    source = find_labels(path, training)
    if source.is_file():
        folders, entries = [], labelled_files(source, classes)
        named = [(file, composed(entry.label)) for file, entry in entries.items()]
    else:
        folders = [entry for entry in visible(source) if entry.is_dir()]
        named = [(file, composed(each.name)) for each in folders for file in pictures_under(each)]
        entries = _gtsrb_entries(folders)
        loose = [file for file in visible(source) if is_picture(file.name) and file.is_file()]
        # A few beside class folders are only samples or plots.
        if len(loose) > len(named):
            return Found([(file, "") for file in (*loose, *dict(named))], [], None)
    if not named:
        raise InputError(
            f"{path} is empty of images: put them in it, in one folder per class, "
            "or list them in a CSV with the columns 'file' and 'label'."
        )
    boxes = _fitting_boxes([file for file, _ in named], entries, source)
    return Found(named, [composed(folder.name) for folder in folders], boxes)


@dataclass(frozen=True)
class Found:
    """Pictures under the names of their classes, whose indices may depend on the network.

    Without labels, each name is empty.
    """

    named: list[tuple[Path, str]]
    folders: list[str]
    boxes: list[Box | None] | None

    @property
    def labelled(self) -> bool:
        return bool(self.named[0][1])

    def sizes(self) -> list[Size]:
        """Of a sample of the pictures."""
        return [picture_size(file) for file in self._sample()]

    def brightest_of_deep(self) -> Iterator[float]:
        for file in self._sample():
            with opened(file) as picture:
                high = float(from_pil(picture).max()) if is_deep(picture) else None
            if high is not None:
                yield high

    def without_labels(self, source: Path) -> "Found":
        names = {name for _, name in self.named}
        if len(splits := by_preference(names, training=False)) == len(names) > 1:
            announce(source, splits[0], training=False)
            names = {splits[0]}
        return Found([(file, "") for file, name in self.named if name in names], [], None)

    def listing(
        self,
        classes: Sequence[str] | None,
        num_classes: int | None,
        synonyms: Sequence[Sequence[str]] | None = None,
    ) -> Listing:
        files, found = [file for file, _ in self.named], [name for _, name in self.named]
        if not self.labelled:
            return Listing(files, torch.full((len(files),), NO_LABEL), {})
        if len(self.folders) == num_classes and not any(name.isdigit() for name in found):
            found = self.folders  # An empty one keeps its place.
        indices = index_classes(found, classes, num_classes, synonyms)
        for file, name in self.named:
            if indices[name] < 0 or (num_classes and indices[name] >= num_classes):
                limit = f" to {num_classes - 1}" if num_classes else ""
                raise InputError(
                    f"Label {name} of {file} is out of range: number classes from 0{limit}."
                )
        labels = torch.tensor([indices[name] for _, name in self.named])
        names = {index: name for name, index in indices.items()}
        return Listing(files, labels, names, self.boxes)

    def _sample(self) -> list[Path]:
        return [file for file, _ in self.named[:: max(1, len(self.named) // _SIZES_TO_SAMPLE)]]


def _gtsrb_entries(folders: Sequence[Path]) -> dict[Path, Entry]:
    """GTSRB's training set has a table of boxes in each class folder."""
    entries: dict[Path, Entry] = {}
    for table in (folder / f"GT-{folder.name}.csv" for folder in folders):
        if table.is_file():
            entries |= labelled_files(table, skip_missing=True)
    return entries


def _fitting_boxes(
    files: Sequence[Path], entries: Mapping[Path, Entry], source: Path
) -> list[Box | None] | None:
    """None if there are no boxes, or if the pictures were cropped or resized since."""
    boxed = [(file, entry.box, entry.size) for file, entry in entries.items() if entry.box]
    for file, (_, _, right, bottom), size in boxed[:: max(1, len(boxed) // _SIZES_TO_SAMPLE)]:
        height, width = picture_size(file)
        if size not in (None, (height, width)) or right > width or bottom > height:
            warnings.warn(
                f"The Roi columns in {source} are for pictures of another size than {file}, so "
                "no picture is cropped.",
                stacklevel=2,
            )
            return None
    return [entries[file].box if file in entries else None for file in files] if boxed else None
