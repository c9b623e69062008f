"""Finds labelled pictures in folders by class, or through a table of labels."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from ibau_lightning.data.class_names import composed, index_classes
from ibau_lightning.data.images import Images
from ibau_lightning.data.label_table import Entry
from ibau_lightning.data.layouts import find_labels
from ibau_lightning.data.pictures import (
    Box,
    picture_size,
    pictures_under,
    read_picture,
    resized,
    visible,
)
from ibau_lightning.data.table_files import labelled_files
from ibau_lightning.errors import InputError

_SIZES_TO_SAMPLE = 200


@dataclass(frozen=True)
class Listing:
    """Picture files, their class indices, the names that those came from, and any boxes."""

    files: list[Path]
    labels: Tensor
    names: dict[int, str]
    boxes: Sequence[Box | None] | None = None


class FileImages(Images):
    """Pictures that are decoded, cropped and resized when they are asked for."""

    def __init__(
        self,
        listing: Listing,
        channels: int,
        size: tuple[int, int],
        boxes: Sequence[Box | None] | None = None,
    ) -> None:
        self.files, self.labels = listing.files, listing.labels
        self.channels, self.size, self.boxes = channels, size, boxes

    def load(self, indices: Tensor) -> Tensor:
        return torch.stack([self._read(index) for index in indices.tolist()])

    def _read(self, index: int) -> Tensor:
        box = self.boxes[index] if self.boxes else None
        return resized(read_picture(self.files[index], self.channels, box), self.size)


def find_pictures(path: Path, classes: Sequence[str] | None, training: bool = False) -> "Found":
    """`path` is a table of labels, a folder of class folders, or a folder that holds either."""
    source = find_labels(path, training)
    if source.is_file():
        folders, entries = [], labelled_files(source, classes)
        named = [(file, composed(entry.label)) for file, entry in entries.items()]
    else:
        folders = [entry for entry in visible(source) if entry.is_dir()]
        named = [(file, composed(each.name)) for each in folders for file in pictures_under(each)]
        entries = _gtsrb_entries(folders)
    if not named:
        raise InputError(
            f"{path} is empty of labelled images: put them in one folder per class, "
            "or list them in a CSV with the columns 'file' and 'label'."
        )
    boxes = _fitting_boxes([file for file, _ in named], entries, source)
    return Found(named, [composed(folder.name) for folder in folders], boxes)


@dataclass(frozen=True)
class Found:
    """Pictures under the names of their classes, whose indices may depend on the network."""

    named: list[tuple[Path, str]]
    folders: list[str]
    boxes: list[Box | None] | None

    def usual_size(self) -> tuple[int, int] | None:
        """The size of most of the pictures, if most share one."""
        sample = self.named[:: max(1, len(self.named) // _SIZES_TO_SAMPLE)]
        size, count = Counter(picture_size(file) for file, _ in sample).most_common(1)[0]
        return size if count > len(sample) / 2 else None

    def listing(self, classes: Sequence[str] | None, num_classes: int | None) -> Listing:
        found = [name for _, name in self.named]
        if len(self.folders) == num_classes and not any(name.isdigit() for name in found):
            found = self.folders  # An empty one keeps its place.
        indices = index_classes(found, classes, num_classes)
        for file, name in self.named:
            if indices[name] < 0 or (num_classes and indices[name] >= num_classes):
                limit = f" to {num_classes - 1}" if num_classes else ""
                raise InputError(
                    f"Label {name} of {file} is out of range: number classes from 0{limit}."
                )
        labels = torch.tensor([indices[name] for _, name in self.named])
        names = {index: name for name, index in indices.items()}
        return Listing([file for file, _ in self.named], labels, names, self.boxes)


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
